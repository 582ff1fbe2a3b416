"""What a method wants shown, described without drawing it, so that the presenters need know no method."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class View:
    """A table in words and formatted numbers, for both the terminal and the report."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ScoreChart:
    """A test statistic against its parameter: the two columns of the table `name`, which also names the figure."""

    name: str
    title: str
    caption: str
    symbol: str
    axis: str
    roots: tuple[float, ...]
    is_z: bool = True  # a standardised statistic, so the confidence strip is drawn
    log_axis: bool = False


@dataclass(frozen=True)
class WeightsChart:
    """Weights over time, from the table `name`."""

    name: str
    title: str
    caption: str


@dataclass(frozen=True)
class SurvivalChart:
    """A method's two curves, from the comparison, over the observed ones."""

    name: str
    title: str
    caption: str
    method: str


Chart = ScoreChart | WeightsChart | SurvivalChart


@dataclass(frozen=True)
class Exhibits:
    notes: tuple[str, ...] = ()  # shown under the table of all methods
    views: tuple[View, ...] = ()
    charts: tuple[Chart, ...] = ()
    title: str = ""
