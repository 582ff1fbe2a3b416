"""The rank-preserving structural failure time model, by log-rank g-estimation.

Untreated time is U = T_off + exp(psi) T_on, so a negative psi means that treatment extends life.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ivsw_cli.common.text import count, limits
from ivsw_cli.errors import FitError
from ivsw_cli.methods import acceleration, references
from ivsw_cli.methods.acceleration import EventsLost, Exposure, PsiRange, Recensor, Unswitched
from ivsw_cli.methods.acceleration_report import PSI_AXIS, stretched_blocks, stretching
from ivsw_cli.methods.outcome import with_times
from ivsw_cli.methods.shape import Comparator, Context, Fit
from ivsw_cli.numerics import superseded
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import Scan, Shape, bisect, invert
from ivsw_cli.numerics.newton import Columns
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.results.blocks import MethodReport, ScoreChart
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import HazardRatio, Pieces
from ivsw_cli.results.tables import frame
from ivsw_cli.results.telling import Telling, joined
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.needs import Needs
from ivsw_cli.survival.logrank import logrank_statistics, logrank_z
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

GRID_POINTS = 101
WIDTH = 0.004  # to which a replicate's root is found


class RpsftmOptions(Section):
    recensor: Recensor = True
    psi_range: PsiRange = (-2.0, 2.0)


@dataclass(frozen=True)
class RpsftmRecord(acceleration.Stretched):
    interval: Shape
    searched: tuple[float, float]
    pieces: Pieces
    events_lost_estimating_psi: EventsLost | None


class Model:
    def __init__(self, trial: Trial, options: RpsftmOptions, switcher_effect: float = 1.0) -> None:
        self.exposure, self._observed, self.grid = (
            Exposure(trial, options.recensor, switcher_effect),
            Sample.by_arm(trial),
            np.linspace(*options.psi_range, GRID_POINTS),
        )

    def z(self, psi: float) -> float:
        observed = self._observed
        return logrank_z(with_times(observed, *self.exposure.untreated(np.array([psi]))) if psi else observed) or 0.0

    def roots(self, counts: Floats, critical: float) -> Floats:
        observed, weight = self._observed, self._observed.weight[:, None] * counts
        treated = weight * observed.group[:, None]

        def z(psi: Floats, columns: Columns) -> Floats:
            index = RiskIndex.of(*self.exposure.untreated(psi), observed.stratum)
            return logrank_statistics(index, weight[:, columns], treated[:, columns])

        found = bisect(z, self.grid[[0, -1]], counts.shape[1], WIDTH)
        if superseded.in_force():
            return found
        scan = Scan(z, self.grid)
        apart = (scan.passed > 0) & (scan.passed < scan.count) & (np.abs(scan.values) > critical)
        return np.where((scan.count % 2 == 1) & ~apart.any(axis=0), scan.middle(found, WIDTH), np.nan)


class Rpsftm(Comparator[RpsftmOptions]):
    name = section = "rpsftm"
    label, varies = "RPSFTM", ("switcher_effect",)
    assumption = "Treatment stretches survival time by the same factor for everyone, whenever it is taken."
    options, record, codes = RpsftmOptions, RpsftmRecord, ("rpsftm_irregular",)
    references = (references.ROBINS_TSIATIS, references.WHITE, references.COX)

    def needs(self, options: RpsftmOptions) -> Needs:
        return acceleration.cutoff_needs(self.name, self.name, options.recensor)

    def suited(self, trial: Trial) -> Mapping[str, object]:
        return {"recensor": trial.cutoff is not None}

    def fit(self, trial: Trial, options: RpsftmOptions, context: Context) -> Fit[HazardRatio]:
        model, adjusted, reason = Model(trial, options, context.assumed.switcher_effect), None, None
        critical = critical_value(context.level)
        found, roots = invert(model.z, model.grid, critical), partial(model.roots, critical=critical)
        try:
            if not found.roots:
                raise FitError("z(psi) has no root in the range searched. Widen rpsftm.psi_range.")
            if found.middle_root is None:
                raise FitError(f"z(psi) has {len(found.roots)} roots, so there is no single estimate.")
            adjusted = Unswitched(trial, model.exposure, found.middle_root, model.z, roots, context)
        except FitError as failure:
            reason = str(failure)
        record = RpsftmRecord(
            **vars(self.ratio(adjusted.log_ratio if adjusted else None, reason, context.spec.analysis.adjust_for)),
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
        fit = Fit(record, tuple(_cautions(record)), {"rpsftm_z": frame({"psi": found.grid, "z": found.z})})
        return adjusted.completing(fit, self.name, self.label, options.recensor) if adjusted else fit

    def described(self, options: RpsftmOptions, record: HazardRatio, tell: Telling) -> Iterator[str]:
        yield (
            "The rank-preserving structural failure time model (RPSFTM; "
            f"{references.ROBINS_TSIATIS.cited_as}) took each "
            f"subject's untreated time to be their time off {tell.arms.experimental} plus "
            "exp(psi) times their time on it."
        )
        test = "stratified log-rank test" if tell.spec.analysis.strata else "log-rank test"
        yield (
            f"psi was sought from {limits(options.psi_range, 2)}, as the value at which the {test} of the arms' "
            "untreated times is zero. Its interval is where that test does not reject."
        )
        yield from stretching(options.recensor, tell)

    def report(self, record: HazardRatio, options: RpsftmOptions, tell: Telling) -> MethodReport:
        if not isinstance(record, RpsftmRecord):
            return super().report(record, options, tell)
        chart = ScoreChart("rpsftm_z", "g-estimation of psi", "psi", PSI_AXIS, record.roots)
        pieces = joined(limits(piece, 3) for piece in record.pieces)
        notes = {
            f"psi's confidence set is in pieces, which its limits span: {pieces}.": record.interval == "broken",
            "An open limit lies beyond the range searched.": bool(record.pieces)
            and None in (record.psi_lower, record.psi_upper),
        }
        blocks = stretched_blocks(record, chart, "the log-rank statistic against psi.", notes, tell)
        return MethodReport(self.label, tuple(blocks), references=self.references)


def _cautions(found: RpsftmRecord) -> Iterator[Caution]:
    if found.psi is not None and (found.interval != "closed" or len(found.roots) > 1):
        yield Caution(
            "rpsftm_irregular",
            f"Over psi from {limits(found.searched, 2)}, RPSFTM finds {count(len(found.roots), 'root')} and "
            f"its confidence set is {found.interval}. The hazard ratio's interval does not show this uncertainty.",
        )
