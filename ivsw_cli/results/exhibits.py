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


@dataclass(frozen=True)
class Exhibits:
    notes: tuple[str, ...] = ()  # shown under the table of all methods
    views: tuple[View, ...] = ()
    charts: tuple[ScoreChart, ...] = ()
