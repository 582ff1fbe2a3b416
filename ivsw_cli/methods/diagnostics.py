"""Diagnostics that several methods share, as records, tables for the reader, and warnings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import SupportsInt

import numpy as np
import polars as pl
from scipy.special import chdtrc

from ivsw_cli.common.text import first_few, format_number, format_time, quote
from ivsw_cli.methods.fit import CoxRows
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.quantiles import condense_for_quantiles, counted_quantiles
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.results.arms import ARMS, Arm, ByArm
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import FittedModel, ProportionalHazards, Term, WeightSpread
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.survival.coefficients import Coefficients
from ivsw_cli.survival.information import InformationPeriod
from ivsw_cli.survival.pieces import EarlierPieces
from ivsw_cli.survival.proportionality import proportionality

AT_PROGRESSION = "the row that finds progression"
"""A term of the switching models. If it separates, switches come only then or only later, which does no harm."""
FEWEST_AT_RISK = 10
WEIGHT_TIMES = 60
QUARTILES = np.linspace(0, 1, 5)
CELLS_AT_ONCE = 1_000_000  # rows times times
LARGEST_TO_MEAN = 10.0
LEAST_EFFECTIVE_SHARE = 1 / 3


def arm_name(experimental: bool) -> Arm:
    return "experimental" if experimental else "control"


def fitted(
    of: str, kind: str, arm: Arm | None, subjects: SupportsInt, events: int, names: Sequence[str], found: Coefficients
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
        frame_from_columns({"arm": [arm] * len(k), across: lines[arm][0][k], up: lines[arm][1][k]})
        for arm, k in kept.items()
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


def extrapolation(label: str, information: InformationPeriod, unit: str | None) -> Iterator[Caution]:
    if information.extrapolated:
        yield Caution(
            "effect_extrapolated",
            f"{label}: 90% of its information comes by {format_time(information.until, unit)}, while the arms still "
            "differ "
            f"in treatment, but {information.events_after:,} of the {information.events:,} events that it uses come "
            "later. For them the effect is assumed, not estimated. It could be smaller, or even reversed.",
        )


def proportional_hazards(rows: CoxRows, level: float) -> tuple[ProportionalHazards, pl.DataFrame]:
    found = proportionality(rows.cox, rows.sample, rows.earlier, level)
    (overall, terms), k = found.overall, reported_index(found.time, np.empty(0))
    test = ProportionalHazards(found.chi_square, chdtrc(1, found.chi_square), overall, terms, chdtrc(terms, overall))
    columns = {"time": found.time, "residual": found.residual, "smooth": found.smooth}
    columns |= {"lower": found.smooth - found.margin, "upper": found.smooth + found.margin}
    return test, frame_from_columns({name: x[k] for name, x in columns.items()})


def weight_summary(weight: Floats, earlier: Sequence[EarlierPieces], shares: Floats) -> tuple[int, float, Floats]:
    """The number, mean and quantiles of these weights together with those of the `earlier` pieces."""

    def stream() -> Iterator[tuple[Floats, Floats]]:
        return ((x, np.ones(x.shape)) for x in _all_weights(weight, earlier))

    size = len(weight) + sum(int(part.counts.sum()) for part in earlier)
    values, count = condense_for_quantiles(stream, (size, 1), shares)
    return size, float(np.sum(values * count) / size), counted_quantiles(values, count, shares)


def _all_weights(weight: Floats, earlier: Sequence[EarlierPieces]) -> Iterator[Floats]:
    yield weight[:, None]
    yield from (some.weight for part in earlier for some in part.pieces())


def _over_time(lo: Ints, hi: Ints, weight: Floats, size: int) -> Iterator[Floats]:
    """For each k with rows that have lo <= k < hi: k, their number, sum, sum of squares and quartiles, as a column."""
    order = np.flatnonzero(lo < hi)
    order = order[np.argsort(weight[order])]
    lo, hi, weight = lo[order].astype(np.int8), hi[order].astype(np.int8), weight[order]
    step = max(CELLS_AT_ONCE // max(len(order), 1), 1)
    for begin in range(0, size, step):
        k = np.arange(begin, min(begin + step, size), dtype=np.int8)[:, None]
        present = (lo <= k) & (k < hi)
        values, format_number = np.broadcast_to(weight, present.shape)[present], present.sum(axis=1)
        k, format_number = k[format_number > 0, 0], format_number[format_number > 0]
        first, position = np.cumsum(format_number) - format_number, (format_number - 1) * QUARTILES[:, None]
        low, high = (values[first + x.astype(np.intp)] for x in (position, np.ceil(position)))
        sums = (np.add.reduceat(x, first) for x in (values, values**2))
        yield np.vstack((k, format_number, *sums, low + (high - low) * (position % 1)))


class Weights:
    """The weights of (start, stop] rows, and of any `earlier` pieces of them, looked at by arm and over time."""

    def __init__(
        self,
        start: Floats,
        stop: Floats,
        weight: Floats,
        arm: Flags,
        event_times: Floats,
        earlier: Sequence[EarlierPieces] = (),
    ) -> None:
        times = np.unique(event_times)
        times = times[np.unique(np.linspace(0, len(times) - 1, WEIGHT_TIMES).round().astype(np.intp))]
        spreads: list[WeightSpread | None] = []
        self._by_arm = []
        for name in ARMS:
            own = np.flatnonzero((arm == (name == "experimental")) & (start < stop))
            w, parts = weight[own], [part for part in earlier if arm_name(part.group) == name]
            spans = [(np.searchsorted(times, start[own], "right"), np.searchsorted(times, stop[own], "right"), w)]
            spans += [(x.time_index, x.time_index + 1, x.weight[:, 0]) for part in parts for x in part.pieces(times)]
            lo, hi, held = map(np.concatenate, zip(*spans, strict=True))
            k, at_risk, total, squares, low, first, median, third, high = np.hstack(
                list(_over_time(lo, hi, held, len(times)))
            )
            if not len(k):
                spreads.append(None)
                continue
            enough, effective = at_risk >= FEWEST_AT_RISK, total**2 / squares
            columns = {"time": times[k.astype(np.intp)], "minimum": low, "first_quartile": first, "median": median}
            columns |= {
                "third_quartile": third,
                "maximum": high,
                "at_risk": at_risk.astype(int),
                "effective_at_risk": effective,
            }
            self._by_arm.append({"arm": np.full(len(k), name), **columns})
            size, mean, (least, lower, middle, upper, most) = weight_summary(w, parts, QUARTILES)
            variance = sum(np.sum((x - mean) ** 2) for x in _all_weights(w, parts)) / size
            spreads.append(
                WeightSpread(
                    size,
                    least,
                    lower,
                    middle,
                    mean,
                    upper,
                    most,
                    coefficient_of_variation=float(np.sqrt(variance) / mean),
                    largest_share=max((high / total)[enough].tolist(), default=None),
                    largest_to_mean=max((high * at_risk / total)[enough].tolist(), default=None),
                    effective_share=min((effective / at_risk)[enough].tolist(), default=None),
                )
            )
        self.spread: ByArm[WeightSpread | None] = ByArm(*spreads)

    @property
    def table(self) -> pl.DataFrame:
        return frame_from_columns({key: np.concatenate([own[key] for own in self._by_arm]) for key in self._by_arm[0]})

    def cautions(self, label: str, remedy: str) -> Iterator[Caution]:
        for arm in ARMS:
            spread = self.spread[arm]
            if not spread or spread.largest_to_mean is None or spread.effective_share is None:
                continue
            if spread.largest_to_mean > LARGEST_TO_MEAN or spread.effective_share < LEAST_EFFECTIVE_SHARE:
                yield Caution(
                    "extreme_weights",
                    f"{label}: in the {arm} arm one subject weighs up to {format_number(spread.largest_to_mean, 2)} "
                    "times the "
                    f"mean, and those at risk count for as little as {spread.effective_share:.0%} of their number. A "
                    f"few patients carry the estimate, and its interval may be too narrow. {remedy}",
                )
