"""Diagnostics that several methods share, as records, tables for the reader, and warnings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from ivsw_cli.common.text import first_few, moment, number, quote
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.results.arms import ARMS, Arm, ByArm
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import FittedModel, Term, WeightSpread
from ivsw_cli.results.tables import frame
from ivsw_cli.survival.coefficients import Coefficients
from ivsw_cli.survival.information import Information

AT_PROGRESSION = "the row that finds progression"
"""A term of the switching models. If it separates, switches come only then or only later, which does no harm."""
FEWEST_AT_RISK = 10
WEIGHT_TIMES = 60
LARGEST_TO_MEAN = 10.0
LEAST_EFFECTIVE_SHARE = 1 / 3


def arm_name(experimental: bool) -> Arm:
    return "experimental" if experimental else "control"


def fitted(
    of: str, kind: str, arm: Arm | None, subjects: int, events: int, names: Sequence[str], found: Coefficients
) -> FittedModel:
    terms = (
        Term(name, None, None, True) if separated else Term(name, estimate, se, False)
        for name, estimate, se, separated in zip(names, found.estimate, found.se, found.undetermined, strict=True)
    )
    return FittedModel(of, kind, arm, int(subjects), int(events), tuple(terms))


def by_arm(lines: Mapping[Arm, tuple[Floats, Floats]], across: str, up: str) -> pl.DataFrame:
    """The table of an ArmsChart."""
    kept = {arm: reported_index(x, np.empty(0)) for arm, (x, _) in lines.items()}
    return pl.concat(
        frame({"arm": [arm] * len(k), across: lines[arm][0][k], up: lines[arm][1][k]}) for arm, k in kept.items()
    )


def _title(model: FittedModel) -> str:
    return f"{model.kind} model of {model.of}" + (f", {model.arm} arm" if model.arm else "")


def separation(label: str, models: Iterable[FittedModel], remedy: str = "") -> Iterator[Caution]:
    for model in models:
        if terms := [quote(term.name) for term in model.terms if term.separated and term.name != AT_PROGRESSION]:
            yield Caution(
                "separation",
                f"{label}: in the {_title(model)}, {first_few(terms)} predicts the outcome perfectly, so its "
                f"coefficient has no finite estimate. Merge sparse categories, or drop the covariate.{remedy}",
            )


def extrapolation(label: str, information: Information, unit: str | None) -> Iterator[Caution]:
    if information.extrapolated:
        yield Caution(
            "effect_extrapolated",
            f"{label}: 90% of its information comes by {moment(information.until, unit)}, while the arms still differ "
            f"in treatment, but {information.events_after:,} of the {information.events:,} events that it uses come "
            "later. For them the effect is assumed, not estimated. It could be smaller, or even reversed.",
        )


class Weights:
    """The weights of (start, stop] rows, looked at by arm and over time."""

    def __init__(self, start: Floats, stop: Floats, weight: Floats, arm: Flags, event_times: Floats) -> None:
        times = np.unique(event_times)
        times = times[np.unique(np.linspace(0, len(times) - 1, WEIGHT_TIMES).round().astype(np.intp))]
        spreads: list[WeightSpread | None] = []
        frames = []
        for name in ARMS:
            own = (arm == (name == "experimental")) & (start < stop)
            begin, end, w = start[own], stop[own], weight[own]
            held = [(t, present) for t in times.tolist() if len(present := w[(begin < t) & (end >= t)])]
            if not held:
                spreads.append(None)
                continue
            low, first, median, third, high = np.array([np.quantile(x, (0, 0.25, 0.5, 0.75, 1)) for _, x in held]).T
            at_risk, total, squares = np.array([(len(x), x.sum(), x @ x) for _, x in held]).T
            enough, effective = at_risk >= FEWEST_AT_RISK, total**2 / squares
            columns = {"time": [t for t, _ in held], "minimum": low, "first_quartile": first, "median": median}
            columns |= {
                "third_quartile": third,
                "maximum": high,
                "at_risk": at_risk.astype(int),
                "effective_at_risk": effective,
            }
            frames.append(frame({"arm": [name] * len(held), **columns}))
            least, lower, middle, upper, most = np.quantile(w, (0, 0.25, 0.5, 0.75, 1))
            spreads.append(
                WeightSpread(
                    len(w),
                    least,
                    lower,
                    middle,
                    w.mean(),
                    upper,
                    most,
                    coefficient_of_variation=float(w.std() / w.mean()),
                    largest_share=max((high / total)[enough], default=None),
                    largest_to_mean=max((high * at_risk / total)[enough], default=None),
                    effective_share=min((effective / at_risk)[enough], default=None),
                )
            )
        self.spread: ByArm[WeightSpread | None] = ByArm(*spreads)
        self.table = pl.concat(frames)

    def cautions(self, label: str, remedy: str) -> Iterator[Caution]:
        for arm in ARMS:
            spread = self.spread[arm]
            if not spread or spread.largest_to_mean is None or spread.effective_share is None:
                continue
            if spread.largest_to_mean > LARGEST_TO_MEAN or spread.effective_share < LEAST_EFFECTIVE_SHARE:
                yield Caution(
                    "extreme_weights",
                    f"{label}: in the {arm} arm one subject weighs up to {number(spread.largest_to_mean, 2)} times the "
                    f"mean, and those at risk count for as little as {spread.effective_share:.0%} of their number. A "
                    f"few patients carry the estimate, and its interval may be too narrow. {remedy}",
                )
