"""Who switched, when, and how they differed from those who could have switched and did not."""

from collections.abc import Iterator

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.sums import sum_by_index
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.switching import ArmSwitching, Contrast, Recorded, SwitchingSummary
from ivsw_cli.trial import Trial

SHARE_AFTER_PROGRESSION = 0.8


def switching_summary(trial: Trial) -> SwitchingSummary:
    """Describe the switching in each arm, in subjects and without case weights. Only switches during follow-up count.

    The switchers' covariates are compared with those of the others who could have switched. If at least 80% of switches
    follow progression, only subjects who progressed or switched could have, and the covariates are taken at the earlier
    of those two times. Otherwise everyone could have, and they are taken at baseline.

    The result says which applies, describes each arm, and says how completely each covariate is recorded.
    """
    switched = trial.switched
    progression = np.full(trial.n, np.inf) if trial.progression is None else trial.progression
    switched_after_progression = switched & (progression <= trial.first_switch)
    mostly_after_progression = bool(
        switched.any() and switched_after_progression.sum() >= SHARE_AFTER_PROGRESSION * switched.sum()
    )
    if mostly_after_progression:
        could_switch = np.isfinite(progression) | switched
        compared_at = np.where(could_switch, np.minimum(progression, trial.first_switch), 0.0)
    else:
        could_switch = trial.time > 0
        compared_at = np.zeros(trial.n)
    covariates = _covariates_at(trial, compared_at)
    time_on_other_treatment = _time_on_other_treatment(trial)

    def arm_summary(in_arm: Flags) -> ArmSwitching:
        """Return the description of switching among these subjects.

        It has the numbers who could switch and who did; the quartiles of the time to switch, from randomisation and
        from progression, and of the time on the new treatment; and each covariate in switchers against the others.
        """
        switchers = in_arm & switched
        others = in_arm & could_switch & ~switched
        from_progression = None
        if trial.progression is not None:
            waited = in_arm & switched_after_progression
            from_progression = Quartiles.of(trial.first_switch[waited] - progression[waited])
        contrasts = [
            _contrast(term, values, switchers, others) for term, values in covariates.items() if switchers.any()
        ]
        return ArmSwitching(
            could_switch=int(np.sum(in_arm & could_switch)),
            switched=int(switchers.sum()),
            from_randomisation=Quartiles.of(trial.first_switch[switchers]),
            from_progression=from_progression,
            on_new_treatment=Quartiles.of(time_on_other_treatment[switchers]),
            covariates=tuple(contrasts),
        )

    arms = ByArm(experimental=arm_summary(trial.arm), control=arm_summary(~trial.arm))
    return SwitchingSummary(mostly_after_progression, arms, tuple(_completeness(trial)))


def _covariates_at(trial: Trial, times: Floats) -> dict[str, Floats]:
    """Return each covariate's value for every subject, at that subject's entry in `times`, by the name of its term.

    A baseline covariate is included if it has a single column, and is not also among those that vary over time.
    """
    rows = trial.covariate_rows
    names = trial.covariate_names
    baseline = {
        name: values
        for name, values in zip(names, trial.covariates.T, strict=True)
        if names.count(name) == 1 and name not in rows.sources
    }
    current_values = rows.values[rows.row_at(np.arange(trial.n), times)]
    return baseline | dict(zip(rows.terms, current_values.T, strict=True))


def _time_on_other_treatment(trial: Trial) -> Floats:
    """Return each subject's total time on the treatment of the arm to which they were not randomised.

    A spell is an interval of one subject's follow-up in which their treatment is constant.
    """
    spells = trial.spells
    on_other_treatment = spells.treated != trial.arm[spells.subject]
    return sum_by_index(spells.subject, (spells.stop - spells.start) * on_other_treatment, trial.n)


def _contrast(term: str, values: Floats, switchers: Flags, others: Flags) -> Contrast:
    """Return a covariate's mean in the switchers and in the others, and their standardised difference.

    That is the difference in means over the root of the mean of the two variances. Missing values are left out. The
    standardised difference is None if a group has fewer than two values, or if the values vary only by rounding.
    """
    groups = [values[group & ~np.isnan(values)] for group in (switchers, others)]
    switcher_mean, other_mean = (float(group.mean()) if len(group) else np.nan for group in groups)
    pooled_sd = np.sqrt(np.mean([group.var(ddof=1) for group in groups])) if min(map(len, groups)) > 1 else 0.0
    varies = pooled_sd > 1e-9 * abs(other_mean)
    return Contrast(term, switcher_mean, other_mean, (switcher_mean - other_mean) / pooled_sd if varies else None)


def _completeness(trial: Trial) -> Iterator[Recorded]:
    """Yield how completely each covariate is recorded and, if it changes over time, how often it is measured.

    Each item has the number of subjects with a baseline value, and the share of all follow-up time with a value. For a
    covariate that changes, it also has the mean number of values per subject, and the median time between them.
    """
    for name in dict.fromkeys(trial.covariate_rows.sources):
        rows = trial.covariate_rows.merged_for([name]).with_covariates([name])
        length = rows.stop - rows.start
        known = ~np.isnan(rows.values[:, 0])
        next_is_same_subject = np.diff(rows.subject) == 0
        is_first_row = np.append(True, ~next_is_same_subject)
        values = np.nan_to_num(rows.values, nan=np.inf)  # so that two missing values are equal
        changes = bool(np.any(next_is_same_subject & np.any(values[1:] != values[:-1], axis=1)))
        yield Recorded(
            name=name,
            at_baseline=int(known[is_first_row].sum()),
            share_of_follow_up=float(length @ known / length.sum()),
            values_each=float(known.sum() / trial.n) if changes else None,
            median_gap=float(np.median(length[:-1][next_is_same_subject])) if changes else None,
        )
