"""Warnings that the data are poorly suited to a model of switching."""

from collections.abc import Iterator

import numpy as np

from ivsw_cli.common.text import count_of, format_number, format_time
from ivsw_cli.methods.diagnostics import arm_name
from ivsw_cli.methods.switching import Switching
from ivsw_cli.results.cautions import Caution

LARGEST_SWITCHED_SHARE = 0.9
"""If more than this proportion of those in an arm who could switch did so, a warning is raised."""
LARGEST_LENGTH_VARIATION = 0.5
"""If the rows' lengths have a larger coefficient of variation, a warning is raised."""


def few_unswitched_cautions(switching: Switching, label: str) -> Iterator[Caution]:
    """Yield a warning, beginning with the method's `label`, for each arm where nearly all who could switch did so.

    Nearly all means more than the proportion LARGEST_SWITCHED_SHARE.
    """
    for arm in reversed(switching.adjusted_arms):
        could_switch = int(switching.could_switch[switching.trial.arm == arm].sum())
        switched = int(switching.switchers_in(arm).sum())
        if switched > LARGEST_SWITCHED_SHARE * could_switch:
            yield Caution(
                "few_unswitched",
                f"{label}: of {count_of(could_switch, 'subject')} in the {arm_name(arm)} arm who could switch, only "
                f"{could_switch - switched:,} did not. The adjustment depends on those few, so the estimate is "
                "fragile. Prefer a randomisation-based method.",
            )


def irregular_rows_cautions(switching: Switching, label: str, section: str, unit: str | None) -> Iterator[Caution]:
    """Yield a warning if the rows of a pooled logistic model of switching vary much in length.

    That model treats every row as one opportunity to switch, whatever its length. The message gives the method's
    `label`, the `section` of the spec that has its options, and times in `unit`.

    Much means a coefficient of variation above LARGEST_LENGTH_VARIATION. Rows cut short by a switch or by the end of
    follow-up are ignored, and there is no warning if `visits_every` has already made the rows equal.
    """
    if switching.grid_spacing:
        return
    rows = switching.recorded_rows
    switch_or_exit = np.minimum(switching.switch_time, switching.trial.time)
    complete = switching.in_adjusted_arm[rows.subject] & (rows.stop < switch_or_exit[rows.subject])
    lengths = (rows.stop - rows.start)[complete]
    if len(lengths) and lengths.std() > LARGEST_LENGTH_VARIATION * lengths.mean():
        variation = format_number(lengths.std() / lengths.mean(), 2)
        rounded_median = float(f"{np.median(lengths):.2g}")
        yield Caution(
            "irregular_rows",
            f"{label}: the rows of follow-up vary in length (coefficient of variation {variation}), but the logistic "
            "model of switching treats them alike, which can even reverse the estimated effect. Set "
            f"{section}.visits_every, for example to {format_time(rounded_median, unit)}, the median length, and check "
            "that a shorter value changes little.",
        )
