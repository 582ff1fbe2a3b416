"""Who switched, when, and after which progression: the ground of the methods that model the decision to switch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from ivsw_cli import limits
from ivsw_cli.common.text import count, number
from ivsw_cli.errors import FitError
from ivsw_cli.methods.acceleration import in_switching_arm
from ivsw_cli.methods.diagnostics import AT_PROGRESSION, arm_name
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.numerics.sums import expand
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.record import Record
from ivsw_cli.spec.fields import Positive
from ivsw_cli.spec.needs import Needs, Use
from ivsw_cli.trial import TIE_TOLERANCE, Trial, Visits

VisitsEvery = Annotated[
    Positive | None, Field(description="Lay rows of this length over follow-up, where the file's rows are irregular.")
]
AtProgression = Annotated[
    bool, Field(description="Give the row that finds progression its own chance of a switch: true or false.")
]
MOST_SWITCHED = 0.9
IRREGULAR = 0.5  # the coefficient of variation of the rows' lengths
SPLINE_COLUMNS = 3
ROUNDED, NEAR_VISIT = 0.02, 0.01  # as shares of visits_every


@dataclass(frozen=True)
class WhoSwitched(Record):
    could_switch: int  # those who progressed, if the method asks for that; else the whole arm
    switched: int
    at_start: int  # switched at time 0
    switched_again: int  # only the first switch is used
    given_a_progression: int  # they switched with none recorded earlier, so it is put at the switch
    wait: Quartiles | None  # from progression to the switch


def with_progression(covariates: tuple[str, ...], at_progression: bool) -> tuple[str, ...]:
    return (*covariates, AT_PROGRESSION) if at_progression else covariates


def progression_needs(who: str) -> Needs:
    absent = f"{who} needs the time of progression. Name that column in data.columns.progression_time."
    return Needs(
        {"progression_time": absent},
        frozenset(("progressed",)),
        role_uses=(Use(who, ("progression_time",), in_switching_arm),),
    )


class Switching:
    """Each arm with a switch is adjusted."""

    def __init__(
        self, trial: Trial, after_progression: bool, visits_every: float | None = None, covariates: tuple[str, ...] = ()
    ) -> None:
        self.trial, self.after_progression = trial, after_progression
        self._rows = trial.rows.seen_by(covariates)
        self._schedule = _schedule(self._rows, visits_every) if visits_every else None
        self.every = self._schedule or visits_every
        self.drawn_whole = Resampling.of(trial.stratum, trial.arm).whole
        self.adjusted = in_switching_arm(trial)
        self.arms = [arm for arm in (False, True) if self.adjusted[trial.arm == arm].any()]
        self.instant = 1e-6 * float(trial.time[trial.time > 0][0])
        at_exit = (trial.first_switch == trial.time) & trial.counts_switch_at_exit
        self.switched = self.adjusted & (trial.switched | at_exit) & (trial.time > 0)
        # A switch at time 0 comes an instant later, so that it has a row to end.
        self.time = np.where(self.switched, np.maximum(trial.first_switch, self.instant), np.inf)
        self.recorded = np.full(trial.n, np.inf) if trial.progression is None else trial.progression
        self.progression = np.minimum(self.recorded, self.time)
        self.could = np.isfinite(self.progression) if after_progression else trial.time > 0
        for arm in self.arms:
            own, name = trial.arm == arm, arm_name(arm)
            if after_progression and not np.any(own & self.switched & np.isfinite(self.recorded)):
                raise FitError(
                    f"No switcher in the {name} arm has a recorded progression. If its switches are not to be "
                    "adjusted, set data.switching_arm."
                )
            if not np.any(own & self.could & ~self.switched):
                raise FitError(
                    f"Everyone in the {name} arm{' who progressed' * after_progression} switched, so nobody is left to "
                    "stand for the switchers. Use a method that rests on randomisation."
                )

    def rows(self) -> Visits:
        """The file's rows, or a regular grid, cut at the switch."""
        trial, rows = self.trial, self._rows
        if every := self.every:
            slack = NEAR_VISIT * every if self._schedule else 0.0
            steps = np.maximum(np.ceil((trial.time - slack) / every * (1 - TIE_TOLERANCE)), trial.time > 0)
            if steps.sum() > limits.MODEL_ROWS:
                raise FitError(f"visits_every would make more than {limits.MODEL_ROWS:,} rows. Make it longer.")
            who, k = expand(np.zeros(trial.n, dtype=np.intp), steps.astype(np.intp))
            stop = (k + 1.0) * every
            visit = rows.start[rows.in_force(who, stop + slack)]
            stop = np.where(k + 1 == steps[who], trial.time[who], np.where(np.abs(visit - stop) < slack, visit, stop))
            stop = np.where(np.abs(stop - self.time[who]) <= TIE_TOLERANCE * stop, self.time[who], stop)
            start = np.where(k > 0, np.roll(stop, 1), 0.0)
            rows = replace(rows.take(rows.in_force(who, start * (1 + TIE_TOLERANCE))), start=start, stop=stop)
        rows = rows.until(trial.time).cut(self.time)
        found = (self.progression if self.after_progression else self.recorded)[rows.subject]
        values = np.column_stack((rows.values, (rows.start < found) & (found <= rows.stop)))
        return replace(
            rows, values=values, sources=(*rows.sources, AT_PROGRESSION), terms=(*rows.terms, AT_PROGRESSION)
        )

    def decisions(self, rows: Visits, arm: bool, after_progression: bool) -> Flags:
        """The rows of a logistic model: up to the switch, or all but a non-switcher's last."""
        who = rows.subject
        open_ = np.where(self.switched[who], rows.start < self.time[who], rows.stop < self.trial.time[who])
        return open_ & (self.trial.arm[who] == arm) & ((rows.stop >= self.progression[who]) | (not after_progression))

    def deciding(self) -> Visits:
        """The rows of every arm's logistic model."""
        rows = self.rows()
        by_arm = (self.decisions(rows, arm, self.after_progression) for arm in (False, True))
        return rows.take(np.logical_or(*by_arm) & self.adjusted[rows.subject])

    def ends_in_switch(self, rows: Visits) -> Flags:
        return rows.stop == self.time[rows.subject]

    def summary(self) -> ByArm[WhoSwitched | None]:
        trial = self.trial
        again = (
            np.bincount(trial.switch_subject[trial.switch_time < trial.time[trial.switch_subject]], minlength=trial.n)
            > 1
        )

        def of(arm: bool) -> WhoSwitched | None:
            switched = self.switched & (trial.arm == arm)
            waits = Quartiles.of(np.maximum(trial.first_switch[switched] - self.progression[switched], 0))
            return (
                WhoSwitched(
                    could_switch=int(np.sum(self.could & (trial.arm == arm))),
                    switched=int(switched.sum()),
                    at_start=int(np.sum(switched & (trial.first_switch == 0))),
                    switched_again=int(np.sum(switched & again)),
                    given_a_progression=int(np.sum(switched & (self.recorded > self.time))) * self.after_progression,
                    wait=None if trial.progression is None else waits,
                )
                if arm in self.arms
                else None
            )

        return ByArm(of(True), of(False))

    def cautions(self, label: str) -> Iterator[Caution]:
        summary = self.summary()
        for arm in ARMS:
            if (who := summary[arm]) and who.switched > MOST_SWITCHED * who.could_switch:
                yield Caution(
                    "few_unswitched",
                    f"{label}: of {count(who.could_switch, 'subject')} in the {arm} arm who could switch, only "
                    f"{who.could_switch - who.switched:,} did not. They stand for all the rest, so the estimate is "
                    "fragile.",
                )

    def irregular(self, label: str, section: str) -> Iterator[Caution]:
        """For the logistic models, which take every row as one chance to switch, whatever its length."""
        rows = self._rows
        whole = (self.adjusted[rows.subject]) & (rows.stop < np.minimum(self.time, self.trial.time)[rows.subject])
        lengths = (rows.stop - rows.start)[whole]
        if not self.every and len(lengths) and lengths.std() > IRREGULAR * lengths.mean():
            yield Caution(
                "irregular_rows",
                f"{label}: rows vary in length (coefficient of variation {number(lengths.std() / lengths.mean(), 2)}), "
                "but its logistic model treats them alike, which can even reverse the estimate. Set "
                f"{section}.visits_every.",
            )


def _schedule(rows: Visits, every: float) -> float | None:
    """The multiple or part of the file's usual row of which `every` is a rounding, if there is one.

    A grid that runs just ahead of the visits would take every covariate from the visit before.
    """
    lengths = np.sort((rows.stop - rows.start)[:-1][np.diff(rows.subject) == 0])
    alike = np.searchsorted(lengths, lengths * (1 + NEAR_VISIT), "right") - np.arange(len(lengths))
    if not len(lengths) or 4 * alike.max() < len(lengths):
        return None
    run = lengths[alike.argmax() :][: alike.max()]
    exact = 2 * np.sum(np.abs(run - np.median(run)) <= TIE_TOLERANCE * run) > 1.9 * len(run)
    usual = float(np.median(run) if exact else run.mean())  # times that were stored rounded err both ways
    choices = [usual * ratio for k in range(1, 7) for ratio in (k, 1 / k)]
    nearest = min(choices, key=lambda choice: abs(choice - every))
    return nearest if abs(nearest - every) <= ROUNDED * every else None


def time_spline(time: Floats, switches: Floats, mirrored: bool = False) -> dict[str, Floats]:
    """A natural cubic spline with knots at the least, the tertiles and the greatest of the switch times.

    Its curved columns are zero before the first knot or, if `mirrored`, after the last. The span is the same.
    """
    knots = np.quantile(switches, np.linspace(0, 1, SPLINE_COLUMNS + 1))
    inner = knots[1:-1]
    inside = inner[(inner > knots[0]) & (inner < knots[-1])]
    if len(inside):  # a knot on a boundary moves an eighth of the way in
        inner[inner == knots[0]] += (inside.min() - knots[0]) / 8
        inner[inner == knots[-1]] -= (knots[-1] - inside.max()) / 8
    knots, scale = np.unique(knots), time.max()
    x, knots = (-time / scale, -knots[::-1] / scale) if mirrored else (time / scale, knots / scale)
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    g = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return {f"time spline {k + 1}": column for k, column in enumerate([x, *(g[:, :-1] - g[:, -1:]).T])}
