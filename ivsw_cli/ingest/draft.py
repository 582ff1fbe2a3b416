"""Draft a commented spec from a file's column names and values. What cannot be known is left blank."""

import json
import os
import re
from pathlib import Path

from ivsw_cli.common.text import first_few, printable, quote
from ivsw_cli.ingest.columns.cells import FLAGS, Cells
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection, join
from ivsw_cli.ingest.formats.read import read_table
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.spec.data import Columns, DataSpec

# For each role, its usual names, the likeliest first.
USUAL_NAMES = {
    "id": "id usubjid subjid subject subject_id patient patient_id patid pid ptid",
    "time": "time tstop stop aval adt os_time ostime os_days os_months osdt futime "
    "survtime progyrs end week weeks day days",
    "censored": "cnsr censored",
    "event": "event status died death dead os_event os_status prog",
    "arm": "arm trt01p trtp armcd bras.f randomised_arm randomized_arm rand_arm group trt treatment imm trt01pn",
    "switch_time": "switch_time xodt xodtc xoyrs dco xo_time switch_date switchdt switch_day switch_week "
    "crossover_time crossover_date crossdt",
    "switched": "switched xo co xofl switch crossover crossfl",
    "start": "start tstart",
    "treated": "treated on_treatment ontrt",
    "origin": "origin randdt randdtc startdt rand_date randomisation_date randomization_date",
    "weight": "case_weight ipw",
    "cutoff": "cutoff dcutdt dcut censyrs cutoff_date dcodt",
}
_WANTED = frozenset(name for names in USUAL_NAMES.values() for name in names.split())
_ANALYSIS = """analysis:
  tau: auto          # or a prespecified end, in the unit of the times
  times: []          # where to report B(t), besides tau
  strata: []         # the randomisation strata
  centring: baseline # risk-set if dropout differs by arm
  seed: 1
comparators: [itt]   # see docs/spec.md for the others
sensitivity: {}      # direct_effect, switcher_effect, tau: a list each, or auto
report:
  endpoint:
  prespecified:      # whether, and where, this analysis was prespecified
"""


def _text(value: str) -> str:
    plain = re.fullmatch(r"[A-Za-z_][\w./-]*", value, re.ASCII) and value.casefold() != "null"
    return value if plain else json.dumps(value, ensure_ascii=not value.isprintable())


def _line(key: str, value: str | None, comment: str = "", depth: int = 1) -> str:
    line = f"{'  ' * depth}{key}:{'' if value is None else ' ' + value}"
    return f"{line:<28} # {printable(comment)}" if comment else line


def draft_spec(data: Path, other: Path | None, folder: Path) -> str:
    """`other` is a subject-level table to join, and `folder` is where the spec will live."""
    plain = DataSpec.model_validate({})
    cells = Cells(plain, Problems())  # faults in the values are for `ivsw check` to report
    table = read_table(data, plain, _WANTED)[0]
    rows = join(table, None, cells)[0]
    if other is None and rows.find("PARAMCD") and not _recognise(rows).keys() >= {"arm", "switch_time"}:
        other = next(
            (path for path in sorted(data.parent.iterdir()) if path.name.casefold() == f"adsl{data.suffix}".casefold()),
            None,
        )
    if other is not None:
        key = _recognise(rows).get("id")
        linked = Cells(DataSpec.model_validate({"columns": {"id": key.name if key else "id"}}), Problems())
        rows = join(table, read_table(other, plain, _WANTED)[0], linked)[0]

    found = _recognise(rows)
    dated = [
        role for role in ("time", "start", "switch_time", "cutoff") if role in found and cells.times(found[role]).dated
    ]
    if not dated:
        found.pop("origin", None)
    unused = [name for name in rows.names if name not in {"PARAMCD", *(c.name for c in found.values())}]
    lines = [
        f"# Drafted from {printable(data.name)} by `ivsw init`. Roles are guessed from names: check each,",
        "# fill in every line marked TODO, and then run `ivsw check`.",
        f"# Columns not used: {first_few([quote(name) for name in unused], most=40) or 'none'}",
        "spec_version: 1",
        "data:",
        "  columns:",
        *_column_lines(found, rows, bool(dated)),
        *_data_lines(found, rows, bool(dated), cells),
    ]
    if other is not None:
        beside = other.resolve().parent == data.resolve().parent
        lines.append(_line("join", _text(other.name if beside else Path(os.path.relpath(other, folder)).as_posix())))
    return "\n".join(lines) + "\n" + _ANALYSIS


def _recognise(rows: Selection) -> dict[str, Column]:
    found = {}
    for role, names in USUAL_NAMES.items():
        if column := next(filter(None, map(rows.find, names.split())), None):
            found[role] = column
    if "censored" in found:
        found.pop("event", None)
    return found


def _column_lines(found: dict[str, Column], rows: Selection, dated: bool) -> list[str]:
    needed = {"id", "time", "arm"} | ({"origin"} if dated else set())
    needed |= set() if "censored" in found else {"event"}
    needed |= set() if "treated" in found else {"switch_time"}
    lines = []
    for role, field in Columns.model_fields.items():
        about = str(field.description).split(". ")[0].rstrip(".")
        if role in found:
            lines.append(_line(role, _text(found[role].name), about, 2))
        elif role in needed:  # a blank would mean "there is none", so the placeholder is a name that fails
            lines.append(_line(role, f"TODO_{role}", about, 2))
        elif role == "weight" and rows.find("weight"):
            lines.append(_line(role, "null", "TODO: write weight if that column holds case weights", 2))
    return lines


def _data_lines(found: dict[str, Column], rows: Selection, dated: bool, cells: Cells) -> list[str]:
    lines = []
    arms = cells.labels(found["arm"]) if "arm" in found else None
    if arms and arms.keys == ["0", "1"]:
        lines.append(_line("experimental_arm", "1", "the arms are 0 and 1; check that 1 is experimental"))
    else:
        lines.append(_line("experimental_arm", None, f"TODO: one of {arms or 'the arms'}"))
    if arms and len(arms.keys) > 2:
        lines.append(_line("control_arm", None, "TODO: there are more than two arms"))
    if "event" in found and not set((events := cells.labels(found["event"])).keys) <= set(FLAGS):
        lines.append(_line("event_value", None, f"TODO: which of {events} is the event"))
    if dated:
        lines.append(_line("time_unit", "days", "or, in its place, rescale_to: weeks, months or years"))
    else:
        lines.append(_line("time_unit", None, "a label for the output, such as weeks"))
    if "switch_time" in found and "switched" not in found:
        switches = cells.times(found["switch_time"], infinite=True)
        if not switches.dated and (switches.values == 0).any():
            lines.append(_line("switch_time_zero", None, "TODO: never or from-start"))
    by_visit = "treated" in found and "id" in found and not found.keys() & {"start", "switch_time"}
    if by_visit and cells.ids(found["id"]).is_duplicated().any():
        lines.append(_line("treated_holds", None, "TODO: from-visit or up-to-visit"))
    if "switch_time" in found:
        lines.append(_line("switching_arm", "both", "control, if only that arm's times are real switches"))
    if parameter := rows.find("PARAMCD"):
        endpoints = cells.labels(parameter)
        only = _text(endpoints.shown[0]) if len(endpoints.keys) == 1 else "TODO"
        lines.append(_line("where", f"{{{_text(parameter.name)}: {only}}}", f"one of {endpoints}"))
    return lines
