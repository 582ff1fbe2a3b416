"""What the methods that stretch time share: recensoring, and the times had nobody switched."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import Field

from ivsw_cli.errors import FitError
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.diagnostics import by_arm, separation
from ivsw_cli.methods.fit import Diagnosis, Fit, Replicates
from ivsw_cli.methods.outcome import OutcomeModel, with_times
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.sums import stack_columns, sum_by_index
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.diagnostics import Diagnostics, FollowUpLost
from ivsw_cli.results.estimates import HazardRatio, exp_or_none
from ivsw_cli.results.record import Number, Record, added
from ivsw_cli.spec.needs import Needs, Use
from ivsw_cli.survival.cox import GroupCox, cox
from ivsw_cli.survival.kaplan_meier import kaplan_meier
from ivsw_cli.survival.risk_sets import Sample, ranking_digest
from ivsw_cli.trial import TIE_TOLERANCE, Trial

Recensor = Annotated[bool, Field(description="Recensor at the cutoff column: true or false.")]
PsiRange = Annotated[
    tuple[Annotated[float, Field(ge=-10, lt=0)], Annotated[float, Field(gt=0, le=10)]],
    Field(description="Where to search for psi, as [negative, positive], within -10 and 10."),
]
KeptInterval = Annotated[
    Literal["itt-p", "bootstrap"],
    Field(description="The hazard ratio's interval: itt-p, which keeps the unadjusted p-value, or bootstrap."),
]
Times = tuple[Floats, Flags]  # each subject's time and event, (subjects, values of psi)
RECENSORED = "recensoring cuts follow-up short"
SIDE = 1e-8  # how far from a root to look, since it may be a jump


@dataclass(frozen=True)
class EventsLost(Record):
    control: int
    experimental: int

    @classmethod
    def of(cls, trial: Trial, kept: Flags) -> "EventsLost":
        lost = trial.event & ~kept
        return cls(int(np.sum(lost & ~trial.arm)), int(np.sum(lost & trial.arm)))


@dataclass(frozen=True)
class Stretched(HazardRatio):
    """What the methods that stretch everyone's treated time report."""

    psi: Number
    psi_lower: Number
    psi_upper: Number
    roots: tuple[float, ...]
    recensored: bool
    events_lost_to_recensoring: EventsLost | None
    _: KW_ONLY
    hazard_ratio_other_side: Number = added("0.2.0")


def cutoff_needs(name: str, section: str, recensor: bool) -> Needs:
    absent = (
        f"The {name} comparator recensors at each subject's administrative cut-off. Name that column in "
        f"data.columns.cutoff, give one for all in data.cutoff_at, or set {section}.recensor to false."
    )
    return Needs({"cutoff": absent}, role_uses=(Use(name, ("cutoff",), in_switching_arm),)) if recensor else Needs()


def in_switching_arm(trial: Trial) -> Flags:
    return np.where(trial.arm, trial.switched[trial.arm].any(), trial.switched[~trial.arm].any())


def cutoffs(trial: Trial, recensor: bool) -> Floats:
    """A column of the times at which to recensor: infinite in an arm where nobody switched."""
    known = trial.cutoff if recensor and trial.cutoff is not None else np.inf
    return np.where(in_switching_arm(trial), known, np.inf)[:, None]


def recensored(time: Floats, event: Flags, cutoff: Floats) -> Times:
    kept = time <= cutoff * (1 + 1e-12)
    return np.where(kept, time, cutoff), event[:, None] & kept


def _first_alike(on: Floats, off: Floats, slack: Floats) -> Ints:
    """Return, for each subject, the first whose times on and off treatment are both the same but for rounding.

    Their counterfactual times are tied at every psi, though sums of different spells may differ in the last digit.
    """
    pair = np.zeros(len(on), dtype=np.int64)
    for length in (on, off):
        order, rank = np.argsort(length), np.empty_like(pair)
        rank[order] = np.cumsum(np.diff(length[order], prepend=0) > slack[order])
        pair = pair * (len(on) + 1) + rank
    _, first, kind = np.unique(pair, return_index=True, return_inverse=True)
    return first[kind]


class Exposure:
    """Each subject's time on and off the experimental treatment."""

    def __init__(self, trial: Trial, recensor: bool, switcher_effect: float = 1.0) -> None:
        self._dose = np.where(trial.arm, 1.0, switcher_effect)[:, None] if switcher_effect != 1 else 1.0
        spells, self._trial, self._cutoff = trial.spells, trial, cutoffs(trial, recensor)
        length = spells.stop - spells.start
        on, off = (sum_by_index(spells.subject, length * own, trial.n) for own in (spells.treated, ~spells.treated))
        like = _first_alike(on, off, TIE_TOLERANCE * trial.time)
        self._on, self._off = on[like, None], off[like, None]

    def _rescaled(self, on: Floats | float, off: Floats | float, cut: bool = True) -> Times:
        """Stretch time on and off treatment, and recensor at the earliest that the cut-off could fall."""
        return recensored(
            on * self._on + off * self._off,
            self._trial.event,
            self._cutoff * np.minimum(on, off) if cut else np.array(np.inf),
        )

    def untreated(self, psi: Floats) -> Times:
        return self._rescaled(np.exp(self._dose * psi), 1.0)

    def unswitched(self, psi: Floats, cut: bool = True) -> Times:
        """Control never treated, and the experimental arm always."""
        arm = self._trial.arm[:, None]
        return self._rescaled(np.where(arm, 1.0, np.exp(self._dose * psi)), np.where(arm, np.exp(-psi), 1.0), cut)


def keeping_itt_p(estimate: float, z: float | None, level: float) -> Wald:
    """The interval that keeps the p-value of the randomised arms' `z`. Without one it has no limits."""
    if z is None:
        return Wald(estimate, np.nan, np.nan, np.nan, None)
    if not z:
        raise FitError("The test statistic of the randomised arms is zero, so no interval can match it.")
    return Wald.of(estimate, abs(estimate / z), level)


class Unswitched:
    """The arms compared had nobody switched, at a root of `equation`. `roots` finds that of each replicate."""

    def __init__(
        self,
        trial: Trial,
        exposure: Exposure,
        root: float,
        equation: Callable[[float], float],
        roots: Callable[[Floats], Floats],
        itt_z: float | None,
        context: FitContext,
    ) -> None:
        self._exposure, self._roots, self._trial, self._level = exposure, roots, trial, context.level

        # A root may be a jump. Take the side on which the equation is closer to holding.
        # At a smooth root the two are equally close, and rounding must not choose.
        self.psi, other = root - SIDE, root + SIDE
        if abs(equation(other)) < abs(equation(self.psi)) - 100 * SIDE:
            self.psi, other = other, self.psi
        here, there = (with_times(Sample.by_arm(trial), *exposure.unswitched(np.array([x]))) for x in (self.psi, other))
        self._outcome = OutcomeModel.by_subject(trial, here, context.spec.analysis.adjust_for, context.level)
        self.other_side = exp_or_none(self._outcome.log_ratio.estimate)
        if ranking_digest(here.stop, here.event) != ranking_digest(there.stop, there.event):
            self.other_side, covariates = None, stack_columns(self._outcome.rows.covariates, trial.n)
            with suppress(FitError):
                self.other_side = exp_or_none(GroupCox(there, context.level, covariates).log_ratio.estimate)
        self.log_ratio = keeping_itt_p(self._outcome.log_ratio.estimate, itt_z, context.level)
        self.events_lost = EventsLost.of(trial, self._outcome.rows.sample.event)

    def replicate(self, counts: Floats) -> Replicates:
        psi = self._roots(counts)
        return self._outcome.replicate_with_times(
            counts, *self._exposure.unswitched(np.nan_to_num(psi)), psi, np.isnan(psi)
        )

    def diagnose(self, name: str, recensor: bool) -> Diagnosis:
        trial, psi, ratio = self._trial, np.array([self.psi]), None
        untreated = with_times(Sample.by_arm(trial), *self._exposure.untreated(psi))
        with suppress(FitError):
            ratio = exp_or_none(cox(untreated, self._level).estimate)
        curves = {}
        for arm, own in zip(ARMS, (trial.arm, ~trial.arm), strict=True):
            curve = kaplan_meier(untreated.stop[own], untreated.event[own], trial.weight[own], self._level)
            curves[arm] = curve.time, curve.survival
        whole = self._exposure.unswitched(psi, cut=False)[0][:, 0]
        lost = follow_up_lost(trial, whole, self._outcome.rows.sample.stop) if recensor else None
        return Diagnostics(untreated_hazard_ratio=ratio, follow_up=lost), {
            f"{name}_untreated": by_arm(curves, "time", "survival")
        }

    def completing(self, fit: Fit, label: str, recensor: bool) -> Fit:
        outcome = self._outcome
        return replace(
            fit,
            cautions=(*fit.cautions, *separation(label, [outcome.fitted_model] if outcome.rows.covariates else [])),
            survival=outcome.survival(RECENSORED) if recensor else outcome.survival(),
            replicate=self.replicate,
            rows=outcome.rows,
            internals=self,
        )


Options = TypeVar("Options", bound=Any)


class Stretching(Comparator[Options]):
    """A method that stretches everyone's treated time by exp(psi). Its options have `recensor` and `interval`."""

    assumption_family, sensitivity_parameters = "randomisation", ("switcher_effect",)

    def needs(self, options: Options) -> Needs:
        return cutoff_needs(self.name, self.name, options.recensor)

    def without_recensoring(self, options: Options) -> Options | None:
        return options.model_copy(update={"recensor": False}) if options.recensor else None

    def diagnose(self, fit: Fit, options: Options) -> Diagnosis:
        return fit.internals.diagnose(self.name, options.recensor)

    def suggested_options(self, roles: Collection[str], covariates: list[str]) -> Mapping[str, object]:
        return {"recensor": "cutoff" in roles, "interval": "bootstrap"}

    def simulation_defaults(self, has_cutoff: bool) -> Mapping[str, object]:
        return {"recensor": has_cutoff}


def follow_up_lost(trial: Trial, before: Floats, after: Floats) -> ByArm[FollowUpLost]:
    arms = (trial.arm, ~trial.arm)
    return ByArm(*(FollowUpLost(1 - after[x].sum() / before[x].sum(), before[x].max(), after[x].max()) for x in arms))
