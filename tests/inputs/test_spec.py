"""Specs as people type them, and the drafts that `ivsw init` writes."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from ivsw_cli.documents import dump_yaml
from ivsw_cli.errors import SpecError
from ivsw_cli.output.schemas import json_schema
from ivsw_cli.spec import load_spec
from tests.support import OPTIONS, REFERENCE, ROOT, public, small_frame


def load(tmp_path, content):
    (tmp_path / "spec.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_spec(tmp_path / "spec.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    spec = load(
        tmp_path,
        "data:\r\n  experimental_arm: Médicament\r\nanalysis:\r\n  draws: 1e4\r\n  tau: 1e2\r\n".encode(encoding),
    )
    assert (spec.data.experimental_arm, spec.analysis.draws, spec.analysis.tau) == ("Médicament", 10_000, 100)


@pytest.mark.parametrize("arm", ["No", "01", "1e3", "off", "010", "1:30", "2021-01-01", "1_0", "None"])
def test_labels_stay_text_through_a_round_trip(tmp_path, arm):
    spec = load(tmp_path, f"data:\n  experimental_arm: {arm}\n")
    assert spec.data.experimental_arm == arm
    assert load(tmp_path, dump_yaml(spec)).model_dump() == spec.model_dump()


@pytest.mark.parametrize(
    "content", ["", "# nothing\n", "data:\nanalysis:\nsensitivity:\n", "data: {columns: , where: }"]
)
def test_empty_sections_mean_the_defaults(tmp_path, content):
    assert load(tmp_path, content).model_dump() == load_spec(None).model_dump()


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12))
BAD = {
    "analysis: {centering: risk-set}": "nearest valid key is 'analysis.centring'",
    "tau: 3": "nearest valid key is 'analysis.tau'",
    "data: {columns: {swich_time: x}}": "'data.columns.switch_time'",
    "analysis:\n  tau: 1\n  tau: 2": "line 3: the key 'tau' is repeated",
    "analysis: {tau: -1}": "analysis.tau cannot be '-1'",
    "analysis: {tau: .inf}": "analysis.tau cannot be",
    "analysis: {tau: nan}": "analysis.tau cannot be",
    "analysis: {level: 95}": "such as 0.95",
    "analysis: {draws: 1e12}": "up to 1,000,000",
    "analysis: {draws: 1e999999999}": "analysis.draws",
    "analysis: {draws: 10.5}": "analysis.draws",
    "analysis: {allocation: 1}": "analysis.allocation",
    "analysis: {allocation: 0.5, covariates: [age]}": "would be ignored",
    "analysis: 3": "expected indented",
    "comparators: [ipcw]": "Any of itt",
    "accept_warnings: [weak]": "'weak_instrument'",
    "spec_version: 2": "reads version 1",
    "data: {time_unit: days, rescale_to: weeks}": "contradicts",
    "- a\n- b": "key: value",
    "data:\n\ttime_unit: x": "line 2: not valid YAML",
    "data: !!python/object/apply:os.getcwd []": "data cannot be",
    "a: " + "[" * 5000 + "]" * 5000: "levels of nesting",
    "a: &a [*a]": "levels of nesting",
    BOMB: "aliases expanded",
    "#" * 300_000: "larger than the limit",
}


@pytest.mark.parametrize("content", BAD, ids=lambda content: content[:30])
def test_bad_specs_name_the_key(tmp_path, content):
    with pytest.raises(SpecError) as refused:
        load(tmp_path, content)
    assert BAD[content] in str(refused.value)


def test_all_of_a_specs_problems_come_at_once(tmp_path):
    with pytest.raises(SpecError) as refused:
        load(tmp_path, "analysis: {tau: soon, seed: -1, drawz: 3}")
    assert len(refused.value.problems) == 3


def test_the_schemas_accept_the_examples_and_reject_a_typo():
    for document, pattern in (("spec", "*.yaml"), ("scenario", "scenarios/*.yaml")):
        paths = list((ROOT / "configs").glob(pattern))
        assert paths
        for path in paths:
            jsonschema.validate(yaml.safe_load(path.read_text()), json_schema(document))
    jsonschema.validate(yaml.safe_load(dump_yaml(load_spec(None))), json_schema("spec"))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"analysis": {"drawz": 3}}, json_schema("spec"))


def test_init_reads_adam_and_leaves_the_choices(ivsw):
    data = REFERENCE / "adam" / "adtte.xpt"
    assert ivsw("init", data, "--out", "spec.yaml").code == 0
    draft = Path("spec.yaml").read_text()
    assert yaml.safe_load(draft)["data"]["experimental_arm"] is None
    assert ivsw("check", data, "-c", "spec.yaml").code == 2
    Path("spec.yaml").write_text(draft.replace("experimental_arm:", "experimental_arm: Drug A").replace("TODO}", "OS}"))
    checked = json.loads(ivsw("check", data, "-c", "spec.yaml", "--json").out)
    assert checked["columns"] == {
        "id": "USUBJID",
        "time": "AVAL",
        "censored": "CNSR",
        "arm": "TRT01P",
        "switch_time": "XODT",
        "origin": "RANDDT",
    }
    assert sum(checked["trial"]["subjects"].values()) == 300
    assert ivsw("init", data, "--out", "spec.yaml").code == 2  # the edited spec is not overwritten


@pytest.mark.parametrize(
    ("name", "arm", "subjects"), [("shilong", "MTA", 193), ("immdef", "", 1000), ("adsl", "Active", 412)]
)
def test_init_recognises_the_public_files(ivsw, name, arm, subjects):
    data = public(f"{name}.csv")
    Path("spec.yaml").write_text(ivsw("init", data).out.replace("experimental_arm:", f"experimental_arm: {arm}"))
    assert f"{subjects:,} subjects" in ivsw("check", data, "-c", "spec.yaml").out


def test_init_does_not_turn_an_unknown_switch_column_into_no_switching(ivsw):
    small_frame().rename({"switch_time": "when: #1"}).write_csv("t.csv")
    Path("spec.yaml").write_text(ivsw("init", "t.csv").out)
    assert "TODO_switch_time" in ivsw("check", "t.csv", "-c", "spec.yaml").err


def test_check_describes_and_writes_nothing(ivsw):
    done = ivsw("check", OPTIONS[0], "-c", OPTIONS[1])
    for words in (
        "intervals (start, time]",
        "switch_time switch_time",
        "Experimental arm: Add NRTIs",
        "Subjects 180 177",
    ):
        assert words in done.text
    assert not list(Path().iterdir())
