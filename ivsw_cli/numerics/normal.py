"""Normal-theory intervals and p-values."""

import math
from dataclasses import dataclass
from statistics import NormalDist


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 2)


def two_sided_p(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


@dataclass(frozen=True)
class Wald:
    """An estimate with a symmetric interval. A standard error of zero supports no p-value."""

    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float | None

    @classmethod
    def of(cls, estimate: float, se: float, level: float) -> "Wald":
        estimate, se = float(estimate), float(se)
        margin = critical_value(level) * se
        p_value = two_sided_p(estimate / se) if se > 0 else None
        return cls(estimate, se, estimate - margin, estimate + margin, p_value)
