"""Table 1 of Ying and Tchetgen Tchetgen (arXiv 2103.12206), from 1,000 replicates."""

from typing import NamedTuple


class PublishedRow(NamedTuple):
    """The published performance of one estimator at one sample size."""

    bias: float
    empirical_se: float
    mean_se: float
    coverage: float


# By sample size and quantity. B(t) is the cumulative hazard difference, and beta is the constant hazard difference.
TABLE_1 = {
    (800, "B(1)"): PublishedRow(bias=0.0005, empirical_se=0.0670, mean_se=0.0721, coverage=0.955),
    (800, "B(2)"): PublishedRow(bias=-0.0052, empirical_se=0.1407, mean_se=0.1492, coverage=0.968),
    (800, "B(3)"): PublishedRow(bias=-0.0342, empirical_se=0.3064, mean_se=0.3098, coverage=0.978),
    (800, "beta"): PublishedRow(bias=-0.0044, empirical_se=0.1214, mean_se=0.1303, coverage=0.976),
    (1600, "B(1)"): PublishedRow(bias=-0.0021, empirical_se=0.0553, mean_se=0.0546, coverage=0.947),
    (1600, "B(2)"): PublishedRow(bias=-0.0113, empirical_se=0.1102, mean_se=0.1105, coverage=0.952),
    (1600, "B(3)"): PublishedRow(bias=-0.0244, empirical_se=0.2256, mean_se=0.2228, coverage=0.957),
    (1600, "beta"): PublishedRow(bias=-0.0073, empirical_se=0.0545, mean_se=0.0532, coverage=0.957),
}
