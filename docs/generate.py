"""Rewrite the parts of docs/ that come from the code: `python -m docs.generate`."""

import inspect
import json
import tempfile
from pathlib import Path
from typing import Any

import typer.main
from PIL import Image

from docs.markdown import fill, table
from ivsw_cli import estimate
from ivsw_cli.bundle.errata import ERRATA
from ivsw_cli.bundle.releases import RELEASES
from ivsw_cli.bundle.serialise import json_text
from ivsw_cli.cli import app
from ivsw_cli.cli.schema import json_schema
from ivsw_cli.methods.table import spec_model
from ivsw_cli.results.warning_rules import EVERY, RULES
from ivsw_cli.simulation.scenario import Scenario, load_scenario, scenario_names
from ivsw_cli.spec.documents import Section, key_paths

DOCS = Path(__file__).parent
SCHEMAS = ("spec", "results")


def keys(model: type[Section], without: str = "\0") -> list[list[str]]:
    """Keys that several sections have alike share a row."""
    rows: dict[tuple[str, str, str], list[str]] = {}
    for key, field in key_paths(model):
        if not key.startswith(without) and not isinstance(field.default, Section):
            default = "" if field.is_required() or field.default is None else json.dumps(field.default).replace('"', "")
        elif key + "." == without:
            default = ""
        else:
            continue
        rows.setdefault((key.rpartition(".")[2], default and f"`{default}`", field.description), []).append(f"`{key}`")
    return [["Key", "Default", "Meaning"], *([", ".join(names), *rest] for (_, *rest), names in rows.items())]


def described(command: Any) -> str:
    text, _, example = inspect.cleandoc(command.help).partition("\b\nExample:\n")
    rows = [["Argument", "Default", "Meaning"]]
    for parameter in command.params:
        name = parameter.metavar or parameter.name.upper()
        if parameter.param_type_name == "option":
            name = ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {name}")
        has_default = isinstance(parameter.default, str | int | float | Path) and not isinstance(
            parameter.default, bool
        )
        rows.append([f"`{name}`", f"`{parameter.default}`" if has_default else "", parameter.help])
    return f"{text.strip()}\n\n{table(rows)}\n```console\n{inspect.cleandoc(chr(10) + example)}\n```\n"


def warnings() -> list[list[str]]:
    def levels(names: tuple[str, ...]) -> str:
        return "every level" if names == EVERY else " and ".join(f"`{name}`" for name in names)

    rows = [["Code", "What happened", "What to do", "Counts under"]]
    for rule in RULES.values():
        when = [f"spec version {rule.since} and later" if rule.since > 1 else levels(rule.levels)]
        when += [f"only {levels(case.levels)} if {case.condition}" for case in rule.cases]
        rows.append([f"`{rule.code}`", rule.meaning, rule.remedy, "; ".join(when)])
    return rows


def errata(release: str) -> list[list[str]]:
    rows = [["What was wrong", "What you may notice", "An earlier bundle that holds it"]]
    for erratum in (erratum for erratum in ERRATA if erratum.release == release):
        verdict = (
            "Fails"
            if erratum.moves_estimate
            else "Superseded"
            if erratum.results or erratum.codes
            else erratum.verdict or "None can"
        )
        rows.append([erratum.wrong, erratum.effect, verdict])
    return rows


def pages() -> dict[str, str]:
    root: Any = typer.main.get_command(app)
    commands = "# Commands\n\n<!-- Made by `python -m docs.generate`. Edit the commands' help instead. -->\n\n"
    commands += described(root) + "".join(f"\n## ivsw {name}\n\n{described(c)}" for name, c in root.commands.items())
    scenarios = [["Scenario", "Design"], *([f"`{name}`", load_scenario(name).description] for name in scenario_names())]
    releases = [["Release", "Commit", "Latest spec version"]]
    releases += [[x.name, f"`{x.commit}`" if x.commit else "Not yet released", str(x.spec_version)] for x in RELEASES]
    filled = {
        name: fill((DOCS / name).read_text(encoding="utf-8"), tables)
        for name, tables in (
            ("spec.md", {"keys": keys(spec_model())}),
            ("warnings.md", {"warnings": warnings()}),
            ("versions.md", {"releases": releases, **{f"errata {x.name}": errata(x.name) for x in RELEASES[1:]}}),
            ("simulation.md", {"keys": keys(Scenario, without="analysis."), "scenarios": scenarios}),
        )
    }
    return {"commands.md": commands, **filled}


if __name__ == "__main__":
    schemas = {f"schemas/{name}.schema.json": json_text(json_schema(name)) for name in SCHEMAS}
    for name, text in (pages() | schemas).items():
        (DOCS / name).write_text(text, encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        estimate(DOCS.parent / "sample_data" / "options.csv", DOCS.parent / "configs" / "options.yaml").write(folder)
        with Image.open(Path(folder, "figures", "effect.png")) as figure:
            figure.reduce(2).save(DOCS / "effect.png", optimize=True)
