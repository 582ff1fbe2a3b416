"""Whether a model of switching fits when the switches came, counted from progression."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ivsw_cli.common.text import count_of, format_time
from ivsw_cli.errors import FitError
from ivsw_cli.methods.diagnostics import AT_PROGRESSION, arm_name
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.switching import Switching
from ivsw_cli.methods.weighting.models import CoxSwitching, LogisticSwitching, decision_model
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.cautions import Caution
from ivsw_cli.trial import TIE_TOLERANCE, Visits

PEAK_Z = 3.0
NEARLY_ALL = 0.9
MANY = 5.0
"""Under a right model, the number expected after the longest wait is about exponential with mean 1."""


def misfits(
    switching: Switching, covariates: tuple[str, ...], by_cox: bool, label: str, section: str, context: FitContext
) -> Iterator[Caution]:
    yield from _peak(switching, covariates, label, section)
    for arm in switching.arms:
        with suppress(FitError):
            if switching.after_progression:
                yield from _window(switching, arm, covariates, by_cox, label, section, context.unit)
            else:
                yield from _ignored(switching, arm, covariates, by_cox, label, section)


def _expected(
    switching: Switching, arm: bool, covariates: tuple[str, ...], by_cox: bool, at: Floats
) -> tuple[Visits, Floats]:
    """One arm's rows, and the switches expected in each. A Cox model's are cut `at` each subject's time."""
    rows = switching.timed_rows().split_at(at) if by_cox else switching.rows()
    rows = rows.take((switching.trial.arm[rows.subject] == arm) & (rows.start < switching.time[rows.subject]))
    kind = CoxSwitching if by_cox else LogisticSwitching
    model = kind(switching, rows.with_covariates(covariates), switching.after_progression, True, "")
    return rows, model.expected()


def _window(
    switching: Switching,
    arm: bool,
    covariates: tuple[str, ...],
    by_cox: bool,
    label: str,
    section: str,
    unit: str | None,
) -> Iterator[Caution]:
    own = switching.switched & (switching.trial.arm == arm)
    longest = float(np.max(switching.time[own] - switching.progression[own]))
    last = (switching.progression + longest) * (1 + TIE_TOLERANCE)
    rows, expected = _expected(switching, arm, covariates, by_cox, last)
    # A row that straddles that wait may hold a switch, so only whole rows after it count.
    after = (rows.start >= last[rows.subject] * (1 - 2 * TIE_TOLERANCE)) & (rows.stop > last[rows.subject])
    if (late := expected[after].sum()) > MANY:
        remedy = f"If the protocol limited the time for switching, give that limit as {section}.switch_within."
        if (given := switching.options.switch_within) is not None:
            remedy = f"Check {section}.switch_within, which is {format_time(given, unit)}."
        yield Caution(
            "switching_window",
            f"{label}: in the {arm_name(arm)} arm nobody switched more than {format_time(longest, unit)} after "
            "progression, "
            f"yet the model expects {late:,.0f} later switches, which biases the estimate. {remedy}",
        )


def _ignored(
    switching: Switching, arm: bool, covariates: tuple[str, ...], by_cox: bool, label: str, section: str
) -> Iterator[Caution]:
    """A covariate may stand for progression, so the test is of what the model expects before it."""
    own = switching.switched & (switching.trial.arm == arm)
    total, early = int(own.sum()), int(np.sum(own & (switching.recorded > switching.time)))
    if total - early < NEARLY_ALL * total:
        return
    rows, expected = _expected(switching, arm, covariates, by_cox, switching.recorded - switching.instant / 2)
    before = expected[rows.stop < switching.recorded[rows.subject]].sum()
    if before - early > max(MANY, PEAK_Z * np.sqrt(before * max(1 - before / total, 0))):
        yield Caution(
            "switching_ignores_progression",
            f"{label}: in the {arm_name(arm)} arm {total - early:,} of {count_of(total, 'switch', 'switches')} "
            "followed "
            f"progression, yet the model expects {before:,.0f} before it. So it misses the main cause of switching, "
            f"which can even reverse the estimate. Set {section}.after_progression and {section}.at_progression.",
        )


def _peak(switching: Switching, covariates: tuple[str, ...], label: str, section: str) -> Iterator[Caution]:
    """Whether the row that finds progression has odds that the covariates do not explain."""
    if not switching.after_progression or AT_PROGRESSION in covariates:
        return
    rows = switching.rows().with_covariates((*covariates, AT_PROGRESSION))
    for arm in switching.arms:
        with suppress(FitError):
            own = rows.take(switching.decisions(rows, arm, True))
            fit, _, model = decision_model(switching, own, True, "")
            peak = next(term for term in model.terms if term.name == AT_PROGRESSION)
            if peak.separated or (peak.coefficient and peak.se and abs(peak.coefficient) > PEAK_Z * peak.se):
                hard = (
                    fit.converged_slowly
                    and not decision_model(switching, own.with_covariates(covariates), True, "")[0].converged_slowly
                )
                yield Caution(
                    "switching_at_progression",
                    f"{label}: in the {arm_name(arm)} arm the chance of a switch is not the same when progression is "
                    "found as it is later, but the model takes them to be alike, which biases the estimate. Set "
                    f"{section}.at_progression.",
                    case="hard" if hard else "",
                )
