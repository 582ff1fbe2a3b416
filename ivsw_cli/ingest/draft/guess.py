"""What the file settles, and what to ask. Each step sees the answers, and the steps before it."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ivsw_cli.common.text import first_few, printable, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.arms import CONTROL
from ivsw_cli.ingest.columns.cells import FLAGS, Cells, Values
from ivsw_cli.ingest.columns.labels import label_key
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection, join
from ivsw_cli.ingest.draft.names import LAST_DOSES, POPULATION_FLAGS, SECOND_TREATMENTS, USUAL_NAMES
from ivsw_cli.ingest.draft.sheet import Sheet
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.ingest.layouts import evidence
from ivsw_cli.ingest.layouts.baseline import like_body_weight
from ivsw_cli.ingest.load import find_join, read_tables
from ivsw_cli.spec.data import Columns
from ivsw_cli.spec.documents import validate
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.versions import LATEST

TIMES = ("time", "start", "switch_time", "origin", "cutoff", "progression_time", "other_therapy_time")


@dataclass(frozen=True)
class Draft:
    text: str
    questions: dict[str, str]  # by key, for each TODO


def draft_spec(model: type[Spec], data: Path, other: Path | None, folder: Path, answers: Mapping[str, Any]) -> Draft:
    """`other` is a subject-level table to join, and `folder` is where the spec will live."""
    drafter = _Drafter(model, Sheet(answers))
    drafter.read(data, other, folder)
    for step in (
        drafter.population,
        drafter.roles,
        drafter.clock,
        drafter.arms,
        drafter.events,
        drafter.switches,
        drafter.rest,
    ):
        step()
    named = {name_key(name) for name in (*drafter.named(), *drafter.spec.data.where)}
    unused = [quote(name) for name in drafter.rows.names if name_key(name) not in named]
    lines = [
        f"# Drafted from {printable(data.name)} by `ivsw init`. Roles are guessed from names: check each.",
        "# Replace each open value, here or with `ivsw init --set KEY=VALUE`, and run `ivsw check`.",
        f"# Columns not used: {first_few(unused, most=40) or 'none'}",
        *drafter.sheet.lines(),
    ]
    return Draft("\n".join(lines) + "\n", drafter.sheet.questions)


class _Drafter:
    rows: Selection

    def __init__(self, model: type[Spec], sheet: Sheet) -> None:
        self._model, self.sheet = model, sheet
        self._problems = Problems()  # faults in the values are for `ivsw check` to report
        sheet.put("spec_version", LATEST)

    @property
    def spec(self) -> Spec:
        return validate(self._model, self.sheet.settled, "--set")

    @property
    def cells(self) -> Cells:
        data = self.spec.data  # codes and labels that disagree are a question here, not a refusal
        return Cells(data.model_copy(update={"value_labels": data.value_labels or "codes"}), self._problems)

    def named(self, only: str | None = None) -> list[str]:
        columns = self.spec.data.columns
        return [name for role, name in columns.named() if role in columns.model_fields_set and only in (None, role)]

    def column(self, role: str) -> Column | None:
        return next(filter(None, map(self._readable, self.named(role))), None)

    def _readable(self, name: str) -> Column | None:
        with suppress(DataError):
            if column := self.rows.find(name):
                self.cells.text(column)
                return column
        return None

    def _candidates(self, role: str) -> list[str]:
        """By the file's own spelling."""
        spelt = {name_key(name): name for name in reversed(self.rows.names)}
        return [spelt[name] for name in USUAL_NAMES[role] if name in spelt]

    def read(self, data: Path, other: Path | None, folder: Path) -> None:
        spec = self.spec
        names = {name for names in USUAL_NAMES.values() for name in names} | {*POPULATION_FLAGS, *SECOND_TREATMENTS}
        names |= {
            *self.named(),
            *spec.data.where,
            *evidence.witnesses("AVAL"),
            *evidence.witnesses(spec.data.columns.time),
        }
        other = other or find_join(spec, folder, data)
        main = read_tables(data, None, names, spec.data)[0]["data"]
        self.rows = join(main, None, self.cells)[0]
        whole = self._candidates("arm") and self._candidates("switch_time")
        if other is None and main.has("PARAMCD") and not whole and not self.sheet.answered("data.join"):
            beside = "adsl" + "".join(data.suffixes[-2:] if data.suffix == ".gz" else data.suffixes[-1:]).casefold()
            other = next((path for path in sorted(data.parent.iterdir()) if path.name.casefold() == beside), None)
        self._choose("id", needed=True, otherwise="or null if each row is a subject")
        if other is not None:
            joined = read_tables(data, other, names, spec.data)[0]["join"]
            if not self.named("id"):
                raise DataError(
                    f"{data.name}: say which column links it to {other.name}, with --set data.columns.id=NAME."
                )
            self.rows = join(main, joined, Cells(self.spec.data, Problems()))[0]
            near = other.resolve().parent == data.resolve().parent
            self.sheet.put("data.join", other.name if near else Path(os.path.relpath(other, folder)).as_posix())

    def population(self) -> None:
        if parameter := self._readable("PARAMCD"):
            endpoints = self.cells.labels(parameter)
            if len(endpoints.keys) == 1:
                self.sheet.put(f"data.where.{parameter.name}", endpoints.shown[0], "the only endpoint")
            else:
                self.sheet.ask(f"data.where.{parameter.name}", f"which endpoint: {endpoints}")
        if flag := next(filter(None, map(self._readable, POPULATION_FLAGS)), None):
            labels = self.cells.labels(flag)
            if len(labels.keys) > 1:
                self.sheet.ask(f"data.where.{flag.name}", "Y for that population alone, or [Y, N] for everyone")
            elif labels.keys == ["y"] and labels.codes.min() < 0:
                self.sheet.ask(f"data.where.{flag.name}", "Y for that population alone; else delete this line")
        for name, wanted in self.spec.data.filters.items():
            if (column := self._readable(name)) and (keep := self.cells.labels(column).among(wanted)).any():
                self.rows = self.rows.keep(keep)

    def _choose(self, role: str, needed: bool = False, otherwise: str = "", names: list[str] | None = None) -> None:
        """One usual name settles a role. Of several, the first does only if all say the same."""
        names = self._candidates(role) if names is None else names
        about = str(Columns.model_fields[role].description).split(". ")[0].rstrip(".")
        if names and all(self._alike(role, names[0], name) for name in names[1:]):
            self.sheet.put(f"data.columns.{role}", names[0], about)
        elif names or needed:
            choice = f"{' or '.join(map(quote, names))}, which differ" if names else "which column"
            self.sheet.ask(f"data.columns.{role}", f"{choice}{otherwise and ', ' + otherwise}? {about}")

    def _alike(self, role: str, *names: str) -> bool:
        first, second = map(self._readable, names)
        if not first or not second:
            return False
        if role in TIMES or role == "event":
            read = self.cells.flags if role == "event" else self.cells.times
            return np.array_equal(read(first).values, read(second).values, equal_nan=True)
        codes = np.array([self.cells.labels(column).codes for column in (first, second)])
        return np.unique(codes, axis=1).shape[1] == len(np.unique(codes[0])) == len(np.unique(codes[1]))

    def _times(self, role: str) -> list[Values]:
        return [self.cells.times(column, infinite=True) for column in map(self._readable, self.named(role)) if column]

    def _repeated(self) -> bool:
        ids = self.column("id")
        return bool(ids and self.cells.ids(ids).is_duplicated().any())

    def roles(self) -> None:
        self._choose("arm", needed=True)
        events, censored = self._candidates("event"), self._candidates("censored")
        if self.sheet.answered("data.columns.event") or self.sheet.answered("data.columns.censored"):
            if not self.named("event") and not self.named("censored"):
                self._choose("censored" if self.sheet.answered("data.columns.event") else "event", needed=True)
        elif events and censored and not self._opposite(events, censored):
            question = (
                f"{quote(events[0])} is not the opposite of {quote(censored[0])}. Name the event, or replace this "
                f"line by `censored: {censored[0]}`"
            )
            self.sheet.ask("data.columns.event", question)
        else:
            self._choose("censored" if censored else "event", needed=True)
        self._choose("treated")
        self._choose("switch_time", not self.named("treated"), "or null if nobody switched")
        for role in ("switched", "cutoff", "progression_time", "dropout", "other_therapy_time"):
            self._choose(role)
        if self.named("progression_time"):
            self._choose("progressed")
        if weights := self._candidates("weight"):
            column = self._readable(weights[0])
            values = self.cells.numbers(column).values if column else np.empty(0)
            if len(weights) == 1 and like_body_weight(values[~np.isnan(values)]):
                self.sheet.put("data.columns.weight", None, f"{quote(weights[0])} looks like body weight")
            else:
                self.sheet.ask("data.columns.weight", f"{quote(weights[0])} if it holds case weights, else null")

    def _opposite(self, events: list[str], censored: list[str]) -> bool:
        """Whether every event column says what the one censoring column does."""
        marks = self._readable(censored[0])
        if len(censored) > 1 or marks is None:
            return False
        labels = self.cells.labels(marks)
        happened = np.isin(labels.codes, [i for i, key in enumerate(labels.keys) if FLAGS.get(key) == 0])
        return all(
            column and np.array_equal(self.cells.flags(column).values == 1, happened)
            for column in map(self._readable, events)
        )

    def clock(self) -> None:
        ends = self._candidates("time")
        by_period = self.named("period") or (self._candidates("period") and not ends and not self.named("time"))
        others = [found for role in TIMES if role not in ("time", "origin") for found in self._times(role)]
        dated = any(found.dated for found in others)
        if dated:
            self._choose("origin", needed=True)
        if by_period:
            self._periods()
        else:
            self._choose("start")
            self._choose("time", needed=True, names=self._without_a_repeat_of_aval(ends, dated))
        end = next(iter(self._times("time")), None)
        if end and end.dated and not dated:
            self._choose("origin", needed=True)
        if origin := evidence.numeric_origin([*self._times("time"), *others], self.rows, self.cells):
            question = f"{quote(origin)} and other times hold day numbers. Export them as dates, and draft again"
            self.sheet.ask("data.columns.origin", question)
        self._unit(end, dated)
        for key, question in (
            ("date_order", "day-first or month-first"),
            ("decimal", "the decimal mark: point or comma"),
        ):
            self._problems = Problems()
            for role in TIMES:
                self._times(role)
            if self._problems.mention(f"data.{key}"):
                self.sheet.ask(f"data.{key}", question)

    def _periods(self) -> None:
        self._choose("period", needed=True)
        column = self.column("period")
        numbers = self.cells.numbers(column).values if column else np.empty(0)
        if (first := min(numbers[~np.isnan(numbers)], default=None)) in (0, 1):
            self.sheet.put("data.first_period", int(first or 0), "each subject's first row is the period (0, 1]")
        else:
            self.sheet.ask("data.first_period", "the number of the period (0, 1]")

    def _without_a_repeat_of_aval(self, ends: list[str], dated: bool) -> list[str]:
        """AVAL and ADT are one time, and outrank ADSL's. Beside dates AVAL serves only if it agrees with them."""
        named = {name_key(name): name for name in ends}
        aval, until = self._readable("AVAL"), evidence.dates_in(self.rows, "ADT", self.cells)
        if aval is None or until is None:
            return [named["aval"]] if aval else ends
        since = evidence.dates_in(self.rows, self.sheet.get("data.columns.origin"), self.cells)
        starts = [evidence.dates_in(self.rows, name, self.cells) for name in self._candidates("origin")]
        known = [dates for dates in ([since] if dated else starts) if dates is not None]
        days = self.cells.times(aval).values
        agrees = bool(known) and all(np.array_equal(days, until - dates + 1, equal_nan=True) for dates in known)
        alone = not dated and all(np.array_equal(known[0], dates, equal_nan=True) for dates in known)
        return [named["aval" if agrees or alone else "adt"]]

    def _unit(self, end: Values | None, dated: bool) -> None:
        if self.sheet.answered("data.rescale_to"):
            return
        numeric = [x.column.name for role in ("time", "switch_time") for x in self._times(role) if not x.dated]
        hints = {
            found and evidence.unit_named(found[1])
            for found in (re.search(r"(day|week|month|year|yr)s?$", name_key(name)) for name in numeric)
        } - {None}
        unit = evidence.unit_of(end, self.rows, self.cells) if end and not end.dated else None
        own = end is not None and re.search(r"(day|week|month|year|yr)s?$", name_key(end.column.name))
        hints |= {unit.name} if unit else set()
        hints |= {"days"} if dated or (end and end.dated) else set()
        if len(hints) == 1 and (unit or own or (end and end.dated and not numeric)):
            name = hints.pop()
            self.sheet.put(
                "data.time_unit", name, "or, in its place, rescale_to: weeks, months or years" * (name == "days")
            )
        elif len(hints) > 1:
            self.sheet.ask(
                "data.time_unit",
                f"the times seem to mix {' and '.join(sorted(map(str, hints)))}: convert the file to one unit",
            )
        elif "days" in hints:
            self.sheet.ask(
                "data.time_unit", "days, if every time that is a number is in days; if not, use dates throughout"
            )
        else:
            self.sheet.ask("data.time_unit", "the one unit of all the times: days, weeks, months or years")

    def arms(self) -> None:
        column = self.column("arm")
        arms = self.cells.labels(column) if column else None
        plain = arms and arms.keys == arms.shown == ["0", "1"]
        if plain and self._switching_arms() != ["1"]:
            self.sheet.put("data.experimental_arm", 1, "of arms 0 and 1, 1 is the experimental one")
        else:
            self.sheet.ask("data.experimental_arm", f"which is the experimental arm: {arms or 'see the file'}")
        if arms and len(arms.keys) > 2:
            likely = [quote(label) for label in arms.shown if re.fullmatch(CONTROL, label_key(label))]
            self.sheet.ask(
                "data.control_arm", f"there are more than two arms. Which is control: {first_few(likely) or arms}"
            )

    def events(self) -> None:
        if column := self.column("event"):
            labels = self.cells.labels(column)
            if labels.keys != [label_key(label) for label in labels.shown]:
                pairs = first_few(
                    [f"{key} = {quote(label)}" for key, label in zip(labels.keys, labels.shown, strict=True)]
                )
                if any(re.fullmatch(r"\d+", label) for label in labels.shown):
                    self.sheet.ask("data.value_labels", f"read the codes or the labels? {pairs}")
                self.sheet.ask("data.event_value", f"which value is the event: {pairs}")
            elif not set(labels.keys) <= set(FLAGS):
                self.sheet.ask("data.event_value", f"which value is the event: {labels}")
        blank = [
            column.name
            for column in map(self.column, ("event", "censored", "dropout"))
            if column and self._yes_or_blank(column)
        ]
        if any(not name_key(name).endswith("fl") for name in blank):
            self.sheet.ask("data.blank_means_no", f"[{', '.join(blank)}] if an empty cell there means no, else []")
        elif blank:
            self.sheet.put("data.blank_means_no", blank, "in ADaM's flags, empty means no")

    def _yes_or_blank(self, column: Column) -> bool:
        found = self.cells.flags(column)
        return bool(found.missing.any()) and set(found.values[~found.missing]) == {1}

    def _switching_arms(self) -> list[str]:
        """The arms in which a switch time is recorded."""
        arm, flag, switched = self.column("arm"), self.column("switched"), np.zeros(len(self.rows), dtype=bool)
        for found in self._times("switch_time"):
            switched |= np.isfinite(found.values) & (found.values != 0)
        if flag:
            switched &= self.cells.flags(flag).values == 1
        labels = self.cells.labels(arm) if arm else None
        return [labels.keys[code] for code in np.unique(labels.codes[switched]) if code >= 0] if labels else []

    def switches(self) -> None:
        times, sheet = self._times("switch_time"), self.sheet
        if not self.named("switched") and any(not found.dated and (found.values == 0).any() for found in times):
            sheet.ask("data.switch_time_zero", "does a switch time of 0 mean never, or from-start")
        by_visit = self.named("treated") and not (self.named("start") or self.named("period") or times)
        if by_visit and self._repeated():
            question = "does `treated` hold from-visit on, or up-to-visit? If each row is a period, use columns.period"
            sheet.ask("data.treated_holds", question)
        second = next(filter(None, map(self._readable, SECOND_TREATMENTS)), None)
        if second and "tr02sdt" in map(name_key, self.named("switch_time")):
            sheet.ask(
                f"data.switch_where.{second.name}", f"which second treatments are a switch: {self.cells.labels(second)}"
            )
        by_arm = not isinstance(self.spec.data.columns.switch_time, str | tuple | None)
        unknown = "data.columns.switch_time" in sheet.questions or (times and not self.column("arm"))
        if by_arm or self.named("treated"):
            return
        if len(self._switching_arms()) > 1:
            question = (
                "both arms have switch times. Whose are real switches to the other arm's treatment: both, control or "
                "experimental"
            )
            sheet.ask("data.switching_arm", question)
        elif unknown:
            sheet.ask("data.switching_arm", "whose switch times are real switches: both, control or experimental")
        elif times:
            dose = next((name for name in LAST_DOSES if self.rows.has(name)), None)
            hint = f"; if stopping at {dose} is a switch, give switch_time for each arm" * bool(dose)
            sheet.put("data.switching_arm", "both", f"at most one arm has switch times{hint}")

    def rest(self) -> None:
        for key, value, comment in (
            (
                "analysis.primary",
                "scsm",
                "the one estimate that leads: choose it before seeing results (docs/choosing.md)",
            ),
            ("analysis.tau", "auto", "or a prespecified end, in the unit of the times"),
            ("analysis.times", [], "where to report survival and B(t)"),
            ("analysis.strata", [], "the randomisation strata"),
            ("analysis.seed", 1, ""),
            ("comparators", ["itt", "structural-hr"], "docs/choosing.md lists the others"),
            ("sensitivity", {}, "direct_effect, switcher_effect, tau: a list each, or auto"),
            ("report.endpoint", None, ""),
            ("report.prespecified", None, "whether, and where, this analysis was prespecified"),
        ):
            self.sheet.put(key, value, comment)
