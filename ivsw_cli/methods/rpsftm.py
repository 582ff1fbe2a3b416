"""The rank-preserving structural failure time model, by g-estimation.

Untreated time is U = T_off + exp(psi) T_on, so a negative psi means that treatment extends life.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from ivsw_cli.common.text import count_of, format_limits
from ivsw_cli.errors import FitError
from ivsw_cli.methods import acceleration, references, wording
from ivsw_cli.methods.acceleration import EventsLost, Exposure, KeptInterval, PsiRange, Recensor, Unswitched
from ivsw_cli.methods.acceleration_report import PSI_AXIS, stretched_blocks, stretching
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.outcome import with_times
from ivsw_cli.methods.shape import FitContext, NamedChanges
from ivsw_cli.methods.standard import alternative_recensoring, alternative_values
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.inversion import Inversion, RootScan, Shape, bisect_roots, invert_test
from ivsw_cli.numerics.newton import ReplicateIndex
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.numerics.sums import stack_columns
from ivsw_cli.results.blocks import MethodReport, ScoreChart
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import HazardRatio, Pieces
from ivsw_cli.results.report_context import ReportContext, join_with_and
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.spec.documents import Section
from ivsw_cli.survival.cox import CoxModel, GroupCox
from ivsw_cli.survival.logrank import logrank_z_by_times, logrank_z_crossed, logrank_z_paired
from ivsw_cli.survival.regression import AftModel
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import RiskSets, Sample, ranking_digest
from ivsw_cli.trial import Trial

GRID_POINTS = 101
WIDTH = 0.004  # to which a replicate's root is found
CELLS = 500_000  # subjects by values of psi by replicates, in one pass. More would not fit in the processor's cache
FEW = 2  # values of psi, up to which it is quicker to try every replicate at each


class RpsftmOptions(Section):
    recensor: Recensor = True
    psi_range: PsiRange = (-2.0, 2.0)
    test: Literal["log-rank", "cox", "weibull"] = Field(
        "log-rank", description="What compares the untreated times: log-rank, or cox or weibull with adjust_for."
    )
    interval: KeptInterval = "itt-p"


@dataclass(frozen=True)
class RpsftmRecord(acceleration.Stretched):
    interval: Shape
    searched: tuple[float, float]
    pieces: Pieces
    events_lost_estimating_psi: EventsLost | None


class _ModelTest:
    """Wald's z of the arm, with the log-rank test's sign. NaN where the model has no estimate."""

    def __init__(self, trial: Trial, test: str, adjust_for: tuple[str, ...]) -> None:
        self._observed, self._covariates = (
            Sample.by_arm(trial),
            stack_columns(trial.baseline_terms(adjust_for), trial.n),
        )
        self._who = who = trial.time > 0
        if test == "cox":
            self._model: CoxModel | AftModel = GroupCox(self._observed, 0.95, self._covariates).model
        elif trial.weighted:
            raise FitError("rpsftm.test: weibull has no variance for case weights. Use cox or log-rank.")
        else:
            design = np.column_stack((trial.arm, stack_columns(trial.stratum_terms, trial.n), self._covariates)).astype(
                float
            )
            self._model = AftModel(design[who], "weibull", trial.time[who], trial.event[who], trial.weight[who])

    def __call__(self, time: Floats, event: Flags, counts: Floats | None = None) -> Floats:
        """Of the data themselves, or of each replicate."""
        observed, model, who = self._observed, self._model, self._who
        weight = observed.weight[:, None] * (1.0 if counts is None else counts)
        if isinstance(model, AftModel):
            return -model.first_z(model.refit(time[who], event[who], weight[who], precise=counts is None))
        if counts is not None:
            return model.first_z(model.refit(RiskIndex.of(time, event, observed.stratum), weight, counts))
        try:
            found = GroupCox(with_times(observed, time, event), 0.95, self._covariates).log_ratio
        except FitError:
            return np.full(1, np.nan)
        return np.array([found.estimate / found.se])


class Model:
    """Where a model's test has no estimate, as when recensoring leaves an arm no event, the log-rank test stands in."""

    def __init__(
        self, trial: Trial, options: RpsftmOptions, switcher_effect: float = 1.0, adjust_for: tuple[str, ...] = ()
    ) -> None:
        self._test = None if options.test == "log-rank" else _ModelTest(trial, options.test, adjust_for)
        self._by_rank, self._known = options.test != "weibull", dict[bytes | float, float]()
        self.exposure, self._observed, self.grid = (
            Exposure(trial, options.recensor, switcher_effect),
            Sample.by_arm(trial),
            np.linspace(*options.psi_range, GRID_POINTS),
        )

    def _parts(self, cells: int) -> list[Floats]:
        """The grid, in parts of at most this many subjects by values of psi."""
        step = max(cells // len(self._observed.stop), 1)
        return [self.grid[i : i + step] for i in range(0, len(self.grid), step)]

    def _times(self, psi: Floats) -> acceleration.Times:
        time, event = self.exposure.untreated(psi)
        if not psi.all():  # the sum of a subject's spells may round away from their time, and so break a tie
            time[:, psi == 0], event[:, psi == 0] = self._observed.stop[:, None], self._observed.event[:, None]
        return time, event

    def _each(self, time: Floats, event: Flags) -> Floats:
        z = logrank_z_by_times(self._observed, time, event)
        if self._test:
            own = np.concatenate([self._test(time[:, [j]], event[:, [j]]) for j in range(len(z))])
            z = np.where(np.isfinite(own), own, z)
        return np.where(np.isnan(z), 0.0, z)

    def z(self, psi: float) -> float:
        """A search that closes in on a jump meets the same two rankings again and again."""
        times = self._times(np.array([psi]))
        key = ranking_digest(*times) if self._by_rank else psi
        if key not in self._known:
            self._known[key] = float(self._each(*times)[0])
        return self._known[key]

    def inverted(self, critical: float) -> Inversion:
        z = np.concatenate([self._each(*self._times(part)) for part in self._parts(CELLS // 10)])
        return invert_test(self.z, self.grid, critical, z)

    def _sets(self, psi: Floats) -> RiskSets:
        return RiskSets.of(*self.exposure.untreated(psi), self._observed.stratum)

    def _logrank(self, psi: Floats, weight: Floats) -> Floats:
        """Of each replicate, at its own psi or at one for all. A bisection's replicates share many."""
        distinct, which = np.unique(psi, return_inverse=True)
        sets, group = self._sets(distinct), self._observed.group
        if len(distinct) <= FEW:
            return logrank_z_crossed(sets, group, weight)[which, np.arange(weight.shape[1])]
        return logrank_z_paired(sets.select_columns(which), group, weight)

    def _scanned(self, weight: Floats, critical: float) -> Floats:
        """The log-rank z (grid, R), exact enough to tell on which side of zero and of the critical values it is."""
        group, R, counts = self._observed.group, weight.shape[1], bool((self._observed.weight == 1).all())
        rough, levels = weight.astype(np.float32 if counts else float), (-critical, 0.0, critical) * counts
        parts = [logrank_z_crossed(self._sets(part), group, rough, levels) for part in self._parts(CELLS // R)]
        z = np.vstack(parts, dtype=np.float64)
        point, replicate = np.nonzero(np.isnan(z))
        for first in range(0, len(point), R):
            own = slice(first, first + R)
            z[point[own], replicate[own]] = self._logrank(self.grid[point[own]], weight[:, replicate[own]])
        return z

    def roots(self, counts: Floats, critical: float) -> Floats:
        weight = self._observed.weight[:, None] * counts

        def z(psi: Floats, columns: ReplicateIndex) -> Floats:
            own = self._test(*self.exposure.untreated(psi), counts[:, columns]) if self._test else np.full(1, np.nan)
            lacking = np.isnan(own)
            return np.where(lacking, self._logrank(psi, weight[:, columns]), own) if lacking.any() else own

        found = bisect_roots(z, self.grid[[0, -1]], counts.shape[1], WIDTH)
        scan = RootScan(z, self.grid, None if self._test else self._scanned(weight, critical))
        apart = (scan.crossings_so_far > 0) & (scan.crossings_so_far < scan.count) & (np.abs(scan.values) > critical)
        return np.where((scan.count % 2 == 1) & ~apart.any(axis=0), scan.middle_root(found, WIDTH), np.nan)


class Rpsftm(acceleration.Stretching[RpsftmOptions]):
    name = section = "rpsftm"
    assumption = "Treatment stretches survival time by the same factor for everyone, whenever it is taken."
    label, options, record = "RPSFTM", RpsftmOptions, RpsftmRecord
    references = (references.ROBINS_TSIATIS, references.WHITE, references.COX)

    def has_stratum_terms(self, options: RpsftmOptions) -> bool:
        return options.test == "weibull"

    def alternative_options(self, trial: Trial, options: RpsftmOptions) -> NamedChanges:
        yield from alternative_recensoring(options.recensor, trial)
        yield from alternative_values(options, "test", "test")

    def fit(self, trial: Trial, options: RpsftmOptions, context: FitContext) -> Fit:
        model = Model(trial, options, context.assumed.switcher_effect, context.spec.analysis.adjust_for)
        critical, adjusted, reason = critical_value(context.level), None, None
        found, roots = model.inverted(critical), partial(model.roots, critical=critical)
        try:
            if not found.roots:
                raise FitError("z(psi) has no root in the range searched. Widen rpsftm.psi_range.")
            if found.middle_root is None:
                raise FitError(f"z(psi) has {len(found.roots)} roots, so there is no single estimate.")
            z = None if options.interval == "bootstrap" else model.z(0.0)
            adjusted = Unswitched(trial, model.exposure, found.middle_root, model.z, roots, z, context)
        except FitError as failure:
            reason = str(failure)
        record = RpsftmRecord(
            **vars(
                self.hazard_ratio_record(
                    adjusted.log_ratio if adjusted else None, reason, context.spec.analysis.adjust_for
                )
            ),
            psi=found.middle_root,
            psi_lower=found.lower,
            psi_upper=found.upper,
            interval=found.shape,
            searched=found.searched,
            roots=found.roots,
            pieces=found.pieces,
            recensored=options.recensor,
            events_lost_to_recensoring=adjusted.events_lost if adjusted else None,
            events_lost_estimating_psi=(
                EventsLost.of(trial, model.exposure.untreated(np.array([adjusted.psi]))[1][:, 0]) if adjusted else None
            ),
            hazard_ratio_other_side=adjusted.other_side if adjusted else None,
        )
        fit = Fit(record, tuple(_cautions(record)), {"rpsftm_z": frame_from_columns({"psi": found.grid, "z": found.z})})
        return adjusted.completing(fit, self.label, options.recensor) if adjusted else fit

    def methods_text(self, options: RpsftmOptions, record: HazardRatio, tell: ReportContext) -> Iterator[str]:
        yield (
            "The rank-preserving structural failure time model (RPSFTM; "
            f"{references.ROBINS_TSIATIS.cited_as}) took each "
            f"subject's untreated time to be their time off {tell.arms.experimental} plus "
            "exp(psi) times their time on it."
        )
        test = _test(options, tell)
        yield (
            f"psi was sought from {format_limits(options.psi_range, 2)}, as the value at which the {test} of the arms' "
            "untreated times is zero. Its interval is where that test does not reject."
        )
        if options.test != "log-rank":
            yield _test_model(options, tell)
        yield from stretching(options.recensor, options.interval, test, tell)

    def report(self, record: HazardRatio, options: RpsftmOptions, tell: ReportContext) -> MethodReport:
        if not isinstance(record, RpsftmRecord):
            return super().report(record, options, tell)
        chart = ScoreChart("rpsftm_z", "g-estimation of psi", "psi", PSI_AXIS, record.roots)
        pieces = join_with_and(format_limits(piece, 3) for piece in record.pieces)
        notes = {
            f"psi's confidence set is in pieces, which its limits span: {pieces}.": record.interval == "broken",
            "An open limit lies beyond the range searched.": bool(record.pieces)
            and None in (record.psi_lower, record.psi_upper),
        }
        blocks = stretched_blocks(
            record, chart, f"the statistic of the {_test(options, tell)} against psi.", notes, tell
        )
        return MethodReport(self.label, tuple(blocks), references=self.references)


def _test(options: RpsftmOptions, tell: ReportContext) -> str:
    if options.test == "log-rank":
        return "stratified " * bool(tell.spec.analysis.strata) + "log-rank test"
    return f"{options.test.capitalize()} model's Wald test"


def _test_model(options: RpsftmOptions, tell: ReportContext) -> str:
    terms = ["arm", *tell.spec.analysis.adjust_for]
    if options.test == "weibull":
        return f"That model has terms for {join_with_and(wording.with_strata(tell, terms))}."
    return f"That model has terms for {join_with_and(terms)}{', within strata' * bool(tell.spec.analysis.strata)}."


def _cautions(found: RpsftmRecord) -> Iterator[Caution]:
    if found.psi is not None and (found.interval != "closed" or len(found.roots) > 1):
        yield Caution(
            "rpsftm_irregular",
            f"Over psi from {format_limits(found.searched, 2)}, RPSFTM finds {count_of(len(found.roots), 'root')} and "
            f"its confidence set is {found.interval}. The hazard ratio's interval does not show this uncertainty.",
        )
