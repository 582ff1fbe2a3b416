"""The finished results and their spec, with the phrases that every part of a report shares."""

from collections.abc import Iterable
from dataclasses import dataclass

from ivsw_cli.common.text import NOT_AVAILABLE, RateScale, format_limits, format_number, format_percent, format_time
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.blocks import Paragraph
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.documents import Results
from ivsw_cli.results.estimates import Bounded, Interval
from ivsw_cli.spec.model import Spec

UNPUBLISHED_MARK = "\u2020"  # marks a method of this project's own
OTHER_ESTIMAND_MARK = "\u2021"  # marks one that answers another question than the spec asks
CENSORING_CAUSES = {"dropout": "dropout", "other_therapy": "other therapies"}
NOT_RECENSORED = "-without-recensoring"
SENSITIVITY_LABELS = {
    "direct_effect": ("a direct effect of assignment", "Direct effect"),
    "switcher_effect": ("the effect in control's switchers", "Relative effect"),
    "switch_benefit": ("the benefit of switching", "Multiple of psi"),
    "tau": ("the choice of tau", "tau"),
}


@dataclass(frozen=True)
class ReportContext:
    results: Results
    spec: Spec
    method: str = ""  # whose section is being told

    @property
    def arms(self) -> ByArm[str]:
        return self.results.trial.arms

    @property
    def unit(self) -> str | None:
        return self.results.trial.time_unit

    @property
    def unit_suffix(self) -> str:
        """To end a heading."""
        return f", {self.unit}" if self.unit else ""

    @property
    def rate_scale(self) -> RateScale:
        return self.results.trial.rates

    @property
    def interval_label(self) -> str:
        return f"{format_percent(self.results.settings.level)} CI"

    def format_time(self, time: float) -> str:
        return format_time(time, self.unit)

    def format_by_arm(self, least: ByArm[float]) -> str:
        return join_with_and(f"{least[arm]:,.1f} on {self.arms[arm]}" for arm in ARMS)

    @property
    def cautions(self) -> tuple[Caution, ...]:
        return *self.results.warnings, *self.results.advice

    def warning_paragraphs(self, *methods: str | None) -> list[Paragraph]:
        """Those about these methods, where None is the data, and then the advice."""
        marked = [(x, "; accepted in the spec" * x.accepted) for x in self.results.warnings]
        marked += [(x, "; advice, which this spec does not count as a warning") for x in self.results.advice]
        return [Paragraph(f"{x.message} ({x.code}{mark})", "warning") for x, mark in marked if x.method in methods]


def other_estimand_mark(ignores: Iterable[str] | None) -> str:
    """To follow a method's name."""
    return f" {OTHER_ESTIMAND_MARK}" * bool(ignores)


def other_estimand_note(*ignored: Iterable[str] | None) -> list[str]:
    causes = sorted({CENSORING_CAUSES[cause] for own in ignored for cause in own or ()})
    return [
        f"{OTHER_ESTIMAND_MARK} Answers another question: not adjusted, as the spec asks, for {' or '.join(causes)}."
    ] * bool(causes)


def estimate_cells(found: Bounded, factor: float = 1.0, shape: str | None = None) -> list[str]:
    """An estimate and its interval. `shape` is that of a confidence set that need not be one closed interval."""
    estimate, lower, upper = (None if x is None else x * factor for x in (found.estimate, found.lower, found.upper))
    if shape == "empty" or (shape is None and (estimate is None or lower is upper is None)):
        return [format_number(estimate, 3), shape or NOT_AVAILABLE]
    return [format_number(estimate, 3), format_limits((lower, upper), 3) + " (broken)" * (shape == "broken")]


def estimate_with_interval(found: Interval, factor: float = 1.0) -> str:
    estimate, span = estimate_cells(found, factor)
    return estimate if span == NOT_AVAILABLE else f"{estimate} ({span})"


def join_with_and(names: Iterable[str]) -> str:
    """a, b and c."""
    *first, last = [*names] or ["nothing"]
    return f"{', '.join(first)} and {last}" if first else last
