"""Who switched, when, and after which progression: the ground of the methods that model the decision to switch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from ivsw_cli import limits
from ivsw_cli.common.text import count_of, format_number, format_time
from ivsw_cli.errors import FitError
from ivsw_cli.methods.acceleration import in_switching_arm
from ivsw_cli.methods.diagnostics import AT_PROGRESSION, arm_name
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.numerics.sums import expand_ranges
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.record import Record, unless_absent
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Positive, Whole
from ivsw_cli.spec.needs import Needs, Use
from ivsw_cli.trial import TIE_TOLERANCE, Trial, Visits, snap_to_recorded

MOST_SWITCHED = 0.9
IRREGULAR = 0.5  # the coefficient of variation of the rows' lengths
ROUNDED, NEAR_VISIT = 0.02, 0.01  # as shares of visits_every


class DecisionOptions(Section):
    """Of a model of the decision to switch."""

    at_progression: bool = Field(
        False, description="Give the row that finds progression its own chance of a switch: true or false."
    )
    switch_within: Annotated[float, Field(ge=0, le=limits.LARGEST_NUMBER)] | None = Field(
        None, description="A switch was allowed only from progression to this long after it, in the results' unit."
    )
    visits_every: Positive | None = Field(
        None, description="Lay rows of this length over follow-up, where the file's rows are irregular."
    )
    spline_terms: Annotated[int, Field(ge=0, le=10), Whole] = Field(
        3, description="The columns of the logistic model's spline in time, up to 10. 0 is none, and 1 is linear."
    )
    firth: bool = Field(False, description="Fit the logistic models with Firth's penalty: true or false.")


@dataclass(frozen=True)
class WhoSwitched(Record):
    could_switch: int  # those who progressed, if the method asks for that; else the whole arm
    switched: int
    at_start: int  # switched at time 0
    switched_again: int  # only the first switch is used
    given_a_progression: int  # they switched with none recorded earlier, so it is put at the switch
    wait: Quartiles | None  # from progression to the switch
    to_other_therapy: int | None = unless_absent()  # of those who switched, if that counts as a switch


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
        self,
        trial: Trial,
        after_progression: bool,
        options: DecisionOptions | None = None,
        covariates: tuple[str, ...] = (),
    ) -> None:
        self.trial, self.after_progression = trial, after_progression
        self.options = options = options or DecisionOptions.model_validate({})
        visits_every, window = options.visits_every, options.switch_within
        self._rows = trial.covariate_rows.merged_for(covariates)
        self._schedule = _schedule(self._rows, visits_every) if visits_every else None
        self.every = self._schedule or visits_every
        self.drawn_whole = Resampling.of(trial.stratum, trial.arm).in_whole_stratum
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
        for problem in outside_window(trial, window, "switch_within"):
            raise FitError(problem)
        # The last moment at which each subject could switch.
        self.closes = np.full(trial.n, np.inf) if window is None else self.progression + window
        if window is not None:  # rounding must not decide whether it closes just before another time, or just after
            self.closes = snap_to_recorded(self.closes, np.concatenate((self._rows.stop, self.time[self.switched])))
        self.closes = np.where(self.switched, np.maximum(self.closes, self.time), self.closes)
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

    @cached_property
    def _whole_rows(self) -> Visits:
        """The file's rows, or a regular grid."""
        trial, rows = self.trial, self._rows
        if every := self.every:
            slack = NEAR_VISIT * every if self._schedule else 0.0
            steps = np.maximum(np.ceil((trial.time - slack) / every * (1 - TIE_TOLERANCE)), trial.time > 0)
            if steps.sum() > limits.MODEL_ROWS:
                raise FitError(f"visits_every would make more than {limits.MODEL_ROWS:,} rows. Make it longer.")
            who, k = expand_ranges(np.zeros(trial.n, dtype=np.intp), steps.astype(np.intp))
            stop = (k + 1.0) * every
            visit = rows.start[rows.row_at(who, stop + slack)]
            stop = np.where(k + 1 == steps[who], trial.time[who], np.where(np.abs(visit - stop) < slack, visit, stop))
            # 3 x 1.4 falls just short of 4.2, and rounding must not decide on which side of it a progression lies.
            stop = snap_to_recorded(stop, np.concatenate((rows.stop, trial.time, self.time, self.recorded)))
            start = np.where(k > 0, np.roll(stop, 1), 0.0)
            rows = replace(rows.take(rows.row_at(who, start * (1 + TIE_TOLERANCE))), start=start, stop=stop)
        return rows.truncated_at(trial.time)

    @cached_property
    def _closing(self) -> Floats:
        """Where the window's end splits a row, or infinity.

        If anyone switched in the part of such a row before it, that part is a decision for everyone in their arm.
        """
        if self.options.switch_within is None:
            return self.closes
        rows, closes, arm = self._whole_rows, self.closes[self._whole_rows.subject], self.trial.arm
        split = (rows.start < closes * (1 - TIE_TOLERANCE)) & (rows.stop > closes * (1 + TIE_TOLERANCE))
        who = rows.subject[split]
        used = arm[who[self.switched[who] & (self.time[who] > rows.start[split])]]
        cut = np.isin(np.arange(self.trial.n), who) & np.isin(arm, used) & ~self.switched
        return np.where(cut, self.closes, np.inf)

    def rows(self) -> Visits:
        """Cut at the switch, and perhaps at the window's end."""
        return self._cut_rows

    @cached_property
    def _cut_rows(self) -> Visits:
        rows = self._whole_rows.split_at(np.minimum(self.time, self._closing))
        found = (self.progression if self.after_progression else self.recorded)[rows.subject]
        values = np.column_stack((rows.values, (rows.start < found) & (found <= rows.stop)))
        return replace(
            rows, values=values, sources=(*rows.sources, AT_PROGRESSION), terms=(*rows.terms, AT_PROGRESSION)
        )

    def decisions(self, rows: Visits, arm: bool, after_progression: bool) -> Flags:
        """The rows of a logistic model: up to the switch, or all but a non-switcher's last."""
        who = rows.subject
        open_ = np.where(self.switched[who], rows.start < self.time[who], rows.stop < self.trial.time[who])
        # The numerator must not depend on progression, as it would through a row that only the window makes.
        possible = self.in_window(rows) if after_progression else rows.stop != self._closing[who]
        return open_ & (self.trial.arm[who] == arm) & possible

    def in_window(self, rows: Visits) -> Flags:
        who = rows.subject
        return (rows.stop >= self.progression[who]) & (rows.stop <= self.closes[who] * (1 + TIE_TOLERANCE))

    def timed_rows(self) -> Visits:
        """For a Cox model, in which the chance to switch opens an instant before progression."""
        rows = self.rows()
        return (
            rows.split_at(self.progression - self.instant / 2).split_at(self.closes) if self.after_progression else rows
        )

    def deciding(self) -> Visits:
        """The rows of every arm's logistic model."""
        rows = self.rows()
        by_arm = (self.decisions(rows, arm, self.after_progression) for arm in (False, True))
        return rows.take(np.logical_or(*by_arm) & self.adjusted[rows.subject])

    def ends_in_switch(self, rows: Visits) -> Flags:
        return rows.stop == self.time[rows.subject]

    def summary(self) -> ByArm[WhoSwitched | None]:
        trial = self.trial
        began = trial.other_therapy if trial.therapy_switches else None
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
                    to_other_therapy=None if began is None else int(np.sum(switched & np.isfinite(began))),
                )
                if arm in self.arms
                else None
            )

        return ByArm(of(True), of(False))

    def cautions(self, label: str) -> Iterator[Caution]:
        for arm in reversed(self.arms):
            could, switched = (int(x[self.trial.arm == arm].sum()) for x in (self.could, self.switched))
            if switched > MOST_SWITCHED * could:
                yield Caution(
                    "few_unswitched",
                    f"{label}: of {count_of(could, 'subject')} in the {arm_name(arm)} arm who could switch, only "
                    f"{could - switched:,} did not. They stand for all the rest, so the estimate is "
                    "fragile.",
                )

    def irregular(self, label: str, section: str, unit: str | None) -> Iterator[Caution]:
        """For the logistic models, which take every row as one chance to switch, whatever its length."""
        rows = self._rows
        whole = (self.adjusted[rows.subject]) & (rows.stop < np.minimum(self.time, self.trial.time)[rows.subject])
        lengths = (rows.stop - rows.start)[whole]
        if not self.every and len(lengths) and lengths.std() > IRREGULAR * lengths.mean():
            yield Caution(
                "irregular_rows",
                f"{label}: rows vary in length (coefficient of variation "
                f"{format_number(lengths.std() / lengths.mean(), 2)}), "
                "but its logistic model treats them alike, which can even reverse the estimate. Set "
                f"{section}.visits_every, such as to {format_time(float(f'{np.median(lengths):.2g}'), unit)}, the "
                "median "
                "row, and see that a shorter one changes little.",
            )


def outside_window(trial: Trial, window: float | None, key: str) -> Iterator[str]:
    if window is None or trial.progression is None:
        return
    seen = trial.switched | ((trial.first_switch == trial.time) & trial.counts_switch_at_exit)
    when = trial.first_switch[seen]
    waits = when - np.minimum(trial.progression[seen], when)
    if late := int(np.sum(waits > window + TIE_TOLERANCE * when)):
        kinds = " (other therapies included)" * trial.therapy_switches
        yield (
            f"{key} is {format_time(window)}, but {count_of(late, 'switch', 'switches')}{kinds} came later than that "
            "after "
            f"progression. The longest wait is {waits.max():.6g}, in the results' unit. Correct those times, or make "
            "the window at least that long."
        )


def window_problems(trial: Trial, window: float | None, key: str) -> Iterator[str]:
    yield from outside_window(trial, window, key)
    if window is not None and window > 2 * trial.time[-1]:
        yield (
            f"{key} is {format_time(window)}, but all follow-up ends by {format_time(trial.time[-1])}. Give it in the "
            "results' "
            "unit, after any data.rescale_to, or remove it."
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


def time_spline(time: Floats, switches: Floats, columns: int = 3, mirrored: bool = False) -> dict[str, Floats]:
    """A natural cubic spline with knots at even quantiles of the switch times, from the least to the greatest.

    Its curved columns are zero before the first knot or, if `mirrored`, after the last. The span is the same.
    """
    if not columns:
        return {}
    places = (len(switches) - 1) * np.linspace(0, 1, columns + 1)
    knots = np.interp(places, np.arange(len(switches)), np.sort(switches))
    inner = knots[1:-1]
    inside = inner[(inner > knots[0]) & (inner < knots[-1])]
    if len(inside):  # a knot on a boundary moves an eighth of the way in
        inner[inner == knots[0]] += (inside.min() - knots[0]) / 8
        inner[inner == knots[-1]] -= (knots[-1] - inside.max()) / 8
    knots, scale = np.unique(knots), time.max()
    x, knots = (-time / scale, -knots[::-1] / scale) if mirrored else (time / scale, knots / scale)
    past = np.maximum(x - knots[:, None], 0)
    cubes = past * past * past
    g = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    return {f"time spline {k + 1}": column for k, column in enumerate([x, *(g[:-1] - g[-1:])])}
