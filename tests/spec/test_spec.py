"""Specs as people type them."""

import jsonschema
import pytest
import yaml

from ivsw_cli.cli.schema import json_schema
from ivsw_cli.errors import SpecError
from ivsw_cli.methods.table import load_spec
from ivsw_cli.spec.documents import dump_yaml
from ivsw_cli.spec.versions import DEFAULTS
from tests.support import ROOT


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
    "comparators: [per-protocol]": "any of itt",
    "accept_warnings: [weak]": "'weak_instrument'",
    "spec_version: 99": "This release reads versions up to",
    "data: {time_unit: months, rescale_to: weeks}": "contradicts",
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


def test_a_version_fills_in_only_what_a_spec_leaves_out(monkeypatch):
    monkeypatch.setitem(DEFAULTS, 1, {"analysis.draws": 7, "analysis.seed": 8, "data.columns.weight": None})
    spec = load_spec({"analysis": {"seed": 3}, "data": None})
    assert (spec.analysis.draws, spec.analysis.seed, spec.data.columns.weight) == (7, 3, None)
