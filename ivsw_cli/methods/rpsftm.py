"""The rank-preserving structural failure time model, by log-rank g-estimation.

Untreated time is U = T_off + exp(psi) T_on, so a negative psi means that treatment extends life.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from ivsw_cli.common.text import count, first_few, limits, number, percent
from ivsw_cli.errors import FitError
from ivsw_cli.methods.shape import Comparator, Context, Fit
from ivsw_cli.numerics.inversion import Inversion, Shape, invert
from ivsw_cli.numerics.normal import Wald, critical_value
from ivsw_cli.numerics.sums import binned
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import HazardRatio, Pieces
from ivsw_cli.results.exhibits import Exhibits, ScoreChart
from ivsw_cli.results.record import Number, Record
from ivsw_cli.results.tables import frame
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.needs import Needs
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Floats, Trial

GRID_POINTS = 101


class RpsftmOptions(Section):
    recensor: bool = Field(True, description="Recensor at the cutoff column: true or false.")
    psi_range: tuple[Annotated[float, Field(ge=-10, lt=0)], Annotated[float, Field(gt=0, le=10)]] = Field(
        (-2.0, 2.0), description="Where to search for psi, as [negative, positive], within -10 and 10."
    )


@dataclass(frozen=True)
class EventsLost(Record):
    control: int
    experimental: int


@dataclass(frozen=True)
class RpsftmRecord(HazardRatio):
    psi: Number
    psi_lower: Number
    psi_upper: Number
    interval: Shape
    searched: tuple[float, float]
    roots: tuple[float, ...]
    pieces: Pieces
    recensored: bool
    events_lost_to_recensoring: EventsLost | None
    events_lost_estimating_psi: EventsLost | None


@dataclass(frozen=True)
class AdjustedRatio:
    log_hazard_ratio: Wald
    events_lost: EventsLost  # to recensoring in the Cox model
    events_lost_estimating_psi: EventsLost


class Model:
    def __init__(self, trial: Trial, recensor: bool) -> None:
        spells = trial.spells
        self._trial, self._observed = trial, Sample.by_arm(trial)
        length = spells.stop - spells.start
        self._on = binned(spells.subject, length * spells.treated, trial.n)
        self._off = binned(spells.subject, length * ~spells.treated, trial.n)
        self._cutoff = np.full(trial.n, np.inf)
        if recensor and trial.cutoff is not None:
            for side in (trial.arm, ~trial.arm):
                if trial.switched[side].any():
                    self._cutoff[side] = trial.cutoff[side]

    def _rescaled(self, on: Floats | float, off: Floats | float) -> Sample:
        """Stretch time on and off treatment, and recensor at the earliest that the cut-off could fall."""
        time = on * self._on + off * self._off
        cutoff = self._cutoff * np.minimum(on, off)
        kept = time <= cutoff * (1 + 1e-12)
        return replace(self._observed, stop=np.where(kept, time, cutoff), event=self._trial.event & kept)

    def z(self, psi: float) -> float:
        sample = self._observed if psi == 0 else self._rescaled(math.exp(psi), 1.0)
        return logrank_z(sample) or 0.0

    def solve(self, low: float, high: float, level: float) -> Inversion:
        return invert(self.z, np.linspace(low, high, GRID_POINTS), critical_value(level))

    def hazard_ratio(self, psi: float, level: float) -> AdjustedRatio:
        """Compare the arms had nobody switched. The interval keeps the intention-to-treat p-value."""
        arm = self._trial.arm
        # A root is a jump of z. Take the side on which the arms are closer to balance.
        psi = min(psi - 1e-8, psi + 1e-8, key=lambda side: abs(self.z(side)))
        unswitched = self._rescaled(np.where(arm, 1.0, math.exp(psi)), np.where(arm, math.exp(-psi), 1.0))
        estimate = cox(unswitched, level).estimate
        itt = logrank_z(self._observed)
        if not itt:
            raise FitError("The log-rank statistic of the randomised arms is zero, so no interval can match it.")
        untreated = self._rescaled(math.exp(psi), 1.0)
        return AdjustedRatio(
            Wald.of(estimate, abs(estimate / itt), level), self._lost(unswitched), self._lost(untreated)
        )

    def _lost(self, sample: Sample) -> EventsLost:
        lost = self._trial.event & ~sample.event
        return EventsLost(int(np.sum(lost & ~sample.group)), int(np.sum(lost & sample.group)))


class Rpsftm(Comparator[RpsftmOptions]):
    name = section = "rpsftm"
    label = "RPSFTM"
    assumption = "Treatment stretches survival time by the same factor for everyone, whenever it is taken."
    options, record, codes = RpsftmOptions, RpsftmRecord, ("rpsftm_irregular",)

    def needs(self, options: RpsftmOptions) -> Needs:
        absent = (
            "The rpsftm comparator recensors at each subject's administrative cut-off. Name that column in "
            "data.columns.cutoff, or set rpsftm.recensor to false."
        )
        return Needs({"cutoff": absent} if options.recensor else {})

    def suited(self, trial: Trial) -> Mapping[str, object]:
        return {"recensor": trial.cutoff is not None}

    def fit(self, trial: Trial, options: RpsftmOptions, context: Context) -> Fit[HazardRatio]:
        model = Model(trial, options.recensor)
        found = model.solve(*options.psi_range, context.level)
        psi, adjusted, reason = _chosen_root(found), None, None
        try:
            if not found.roots:
                raise FitError("z(psi) has no root in the range searched. Widen rpsftm.psi_range.")
            if psi is None:
                raise FitError(f"z(psi) has {len(found.roots)} roots, so there is no single estimate.")
            adjusted = model.hazard_ratio(psi, context.level)
        except FitError as failure:
            reason = str(failure)
        record = RpsftmRecord(
            **vars(self.ratio(adjusted.log_hazard_ratio if adjusted else None, reason)),
            psi=psi,
            psi_lower=found.lower,
            psi_upper=found.upper,
            interval=found.shape,
            searched=found.searched,
            roots=found.roots,
            pieces=found.pieces,
            recensored=options.recensor,
            events_lost_to_recensoring=adjusted.events_lost if adjusted else None,
            events_lost_estimating_psi=adjusted.events_lost_estimating_psi if adjusted else None,
        )
        caption = "RPSFTM's log-rank statistic. A negative psi means that treatment delays the event."
        chart = ScoreChart(
            "rpsftm_z", "RPSFTM g-estimation", caption, "psi", "psi: log acceleration factor", found.roots
        )
        exhibits = Exhibits(notes=tuple(_notes(record, context.level)), charts=(chart,))
        return Fit(record, tuple(_cautions(record)), {chart.name: frame({"psi": found.grid, "z": found.z})}, exhibits)


def _chosen_root(psi: Inversion) -> float | None:
    """z is a step function, and may wobble across zero. Within one interval, take the middle crossing."""
    return psi.roots[len(psi.roots) // 2] if psi.contains(*psi.roots) and len(psi.roots) % 2 else psi.estimate


def _cautions(found: RpsftmRecord) -> Iterator[Caution]:
    if found.psi is not None and (found.interval != "closed" or len(found.roots) > 1):
        yield Caution(
            "rpsftm_irregular",
            f"Over psi from {limits(found.searched, 2)}, RPSFTM finds {count(len(found.roots), 'root')} and "
            f"its confidence set is {found.interval}. The hazard ratio's interval does not show this uncertainty.",
        )


def _notes(found: RpsftmRecord, level: float) -> Iterator[str]:
    if found.roots:
        pieces = "; ".join(limits(piece, digits=3) for piece in found.pieces)
        note = f"RPSFTM: psi {number(found.psi, 3)} ({percent(level)} CI {pieces})"
        if len(found.roots) > 1:
            note += f", with roots {first_few([number(root, 3) for root in found.roots], most=20)}"
        if not found.recensored:
            note += ", without recensoring"
        elif lost := found.events_lost_to_recensoring:
            note += f"; {count(lost.control + lost.experimental, 'event')} lost to recensoring"
        yield note + ". Its hazard ratio keeps the log-rank p-value."
