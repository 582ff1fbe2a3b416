"""The docs and samples say what the code does."""

import pkgutil
import re
import runpy
from pathlib import Path

import pytest
import yaml

from docs.generate import SCHEMAS, pages
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.cli import app
from ivsw_cli.cli.schema import json_schema
from ivsw_cli.methods.table import load_spec
from ivsw_cli.results.warning_rules import RULES
from ivsw_cli.spec.versions import DEFAULTS
from tests.support import OPTIONS, ROOT, read_json

DOCS = ROOT / "docs"


def text(name):
    return (DOCS / name).read_text(encoding="utf-8")


def test_generated_pages_are_current():
    for name, content in pages().items():
        assert text(name) == content, "run python -m docs.generate"


@pytest.mark.parametrize("name", SCHEMAS)
def test_stored_schemas_have_the_current_keys(name):
    def keys(schema):  # the rest of the text varies with pydantic's version
        return {title: list(part.get("properties", ())) for title, part in (schema["$defs"] | {"": schema}).items()}

    assert keys(read_json(DOCS / "schemas" / f"{name}.schema.json")) == keys(json_schema(name))


def test_every_warning_that_the_code_raises_has_a_rule():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "ivsw_cli").rglob("*.py"))
    raised = set(re.findall(r'Caution\(\s*"(\w+)"', source))
    assert len(raised) > 30 and raised <= set(RULES)
    assert [code for code in RULES if source.count(f'"{code}"') < 2] == []  # its rule, and where it is raised


@pytest.mark.parametrize("command", [None, *(command.name for command in app.registered_commands)])
def test_every_help_has_an_example(ivsw, command):
    done = ivsw(*filter(None, [command, "--help"]))
    assert f"Example: ivsw {command or ''}" in done.text


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS.glob("*.md")):
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor


def test_each_layout_example_is_the_same_trial(tmp_path):
    examples = []
    for language, name, body in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text("data.md"), re.M | re.S):
        if language not in ("csv", "yaml"):
            continue
        if language == "csv" and not name:
            examples.append(tmp_path / str(len(examples)))
            examples[-1].mkdir()
            (examples[-1] / "spec.yaml").touch()
        (examples[-1] / (name or {"csv": "trial.csv", "yaml": "spec.yaml"}[language])).write_text(body)
    assert len(examples) == 8
    for folder in examples:
        trial = load_with_spec(folder / "trial.csv", folder / "spec.yaml").trial
        assert (trial.time.tolist(), trial.event.tolist(), trial.arm.tolist()) == ([30, 40], [1, 0], [1, 0])
        assert (trial.spells.stop.tolist(), trial.spells.treated.tolist()) == ([10, 30, 40], [1, 0, 0])


@pytest.mark.parametrize("page", ["spec.md", "ivsacim.md", "trtswitch.md"])
def test_example_specs_are_valid(page):
    (body,) = re.findall(r"^```yaml\n(.*?)^```", text(page), re.M | re.S)
    assert load_spec(yaml.safe_load(body)) != load_spec(None)


def test_every_default_that_a_version_changes_is_documented():
    assert set(re.findall(r"^\| `([\w.]+)` \|", text("versions.md"), re.M)) == set().union(*DEFAULTS.values())


def test_the_readme_shows_what_its_command_prints(ivsw):
    (shown,) = re.findall(r"^```text\n(.*?)^```", (ROOT / "README.md").read_text(encoding="utf-8"), re.M | re.S)
    assert shown in ivsw("estimate", OPTIONS[0], "-c", OPTIONS[1], "--no-figures").out


def test_the_samples_regenerate(tmp_path):
    runpy.run_path(str(ROOT / "sample_data" / "generate.py"))["main"](Path(tmp_path))
    for name in ("options.csv", "oncology.csv", "visits.csv"):
        assert (tmp_path / name).read_bytes() == (ROOT / "sample_data" / name).read_bytes()


def test_the_map_of_the_code_names_only_functions_that_exist():
    entries = re.findall(r"`([\w/]+)\.py:([\w.]+)`", (ROOT / "docs" / "code.md").read_text(encoding="utf-8"))
    assert entries
    for file, name in entries:
        function = pkgutil.resolve_name(f"ivsw_cli.{file.replace('/', '.')}:{name}")
        assert function.__doc__, name
