"""Whether the primary's conclusion survives another kind of assumption, and other choices."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.estimates import Measure, TestedInterval
from ivsw_cli.results.record import Number, Record, Sentence, added, unless_absent
from ivsw_cli.spec.alternatives import dotted


@dataclass(frozen=True)
class Span(Record):
    """One limit of None is open. With both None there is no interval."""

    lower: Number = None
    upper: Number = None


@dataclass(frozen=True)
class Paired(Record):
    difference: TestedInterval  # the primary's less the other's; of the logs, for a ratio
    either: Span  # the smallest interval that holds both
    replicates: int  # in which both were fitted


@dataclass(frozen=True)
class CrossCheck(Record):
    """A scale is None if either method lacks it."""

    method: str
    hazard_ratio: Paired | None
    restricted_mean: Paired | None

    @property
    def leading(self) -> Paired | None:
        """The one scale on which the warning is raised."""
        return self.hazard_ratio or self.restricted_mean


@dataclass(frozen=True)
class Alternative(Record):
    """The primary estimate of the spec with some keys changed."""

    name: str
    method: str
    changed: Mapping[str, Any]
    size: int | None = None
    events: int | None = None
    measure: Measure = "hazard_ratio"
    estimate: Number = None
    lower: Number = None
    upper: Number = None
    p_value: Number = None
    intention_to_treat: TestedInterval = field(default_factory=TestedInterval)
    restricted_mean: Means = field(default_factory=Means)
    warnings: tuple[Caution, ...] = ()
    reason: Sentence | None = None  # why there is no estimate
    until: Number = None  # where the estimate stops short of all follow-up
    restricted_mean_until: Number = None
    conditional_on: tuple[str, ...] = ()
    ignores: tuple[str, ...] | None = unless_absent()
    advice: tuple[Caution, ...] = added("0.4.0", ())

    @property
    def tested(self) -> TestedInterval:
        return TestedInterval(self.estimate, self.lower, self.upper, self.p_value)

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(warning.code for warning in self.warnings))


def changes_in_words(changed: Mapping[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(shown, value))}]"
        return value if isinstance(value, str) else json.dumps(value)

    return ", ".join(f"{key}: {shown(value)}" for key, value in dotted(changed).items())
