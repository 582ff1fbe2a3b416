"""Who switched, when, and how they differed from those who could have and did not."""

from collections.abc import Iterator

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.sums import sum_by_index
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.switching import ArmSwitching, Contrast, Recorded, SwitchingSummary
from ivsw_cli.trial import Trial

MOSTLY = 0.8


def switching_summary(trial: Trial) -> SwitchingSummary:
    """In subjects, without case weights. A switch counts if it came before the exit."""
    rows, spells, switched = trial.covariate_rows, trial.spells, trial.switched
    progression = np.full(trial.n, np.inf) if trial.progression is None else trial.progression
    after = switched & (progression <= trial.first_switch)
    at_progression = bool(switched.any() and after.sum() >= MOSTLY * switched.sum())
    could = (np.isfinite(progression) | switched) if at_progression else trial.time > 0
    when = np.where(could & at_progression, np.minimum(progression, trial.first_switch), 0.0)
    values = dict(zip(rows.terms, rows.values[rows.row_at(np.arange(trial.n), when)].T, strict=True))
    names = trial.covariate_names
    values = {
        name: x
        for name, x in zip(names, trial.covariates.T, strict=True)
        if names.count(name) == 1 and name not in rows.sources
    } | values
    across = spells.treated != trial.arm[spells.subject]
    crossed = sum_by_index(spells.subject, (spells.stop - spells.start) * across, len(trial.time))

    def of(own: Flags) -> ArmSwitching:
        groups = own & switched, own & could & ~switched
        return ArmSwitching(
            could_switch=int(np.sum(own & could)),
            switched=int(groups[0].sum()),
            from_randomisation=Quartiles.of(trial.first_switch[groups[0]]),
            from_progression=None
            if trial.progression is None
            else Quartiles.of(trial.first_switch[own & after] - progression[own & after]),
            on_new_treatment=Quartiles.of(crossed[groups[0]]),
            covariates=tuple(_contrast(term, x, *groups) for term, x in values.items() if groups[0].any()),
        )

    return SwitchingSummary(at_progression, ByArm(of(trial.arm), of(~trial.arm)), tuple(_recorded(trial)))


def _contrast(term: str, values: Floats, *groups: Flags) -> Contrast:
    known = [values[group & ~np.isnan(values)] for group in groups]
    switchers, others = (float(x.mean()) if len(x) else np.nan for x in known)
    spread = np.sqrt(np.mean([x.var(ddof=1) for x in known])) if min(map(len, known)) > 1 else 0.0
    return Contrast(term, switchers, others, (switchers - others) / spread if spread > 1e-9 * abs(others) else None)


def _recorded(trial: Trial) -> Iterator[Recorded]:
    for name in dict.fromkeys(trial.covariate_rows.sources):
        rows = trial.covariate_rows.merged_for([name]).with_covariates([name])
        length, known, same = rows.stop - rows.start, ~np.isnan(rows.values[:, 0]), np.diff(rows.subject) == 0
        cells = np.nan_to_num(rows.values, nan=np.inf)
        changes = bool(np.any(same & np.any(cells[1:] != cells[:-1], axis=1)))
        yield Recorded(
            name=name,
            at_baseline=int(known[np.append(True, ~same)].sum()),
            share_of_follow_up=float(length @ known / length.sum()),
            values_each=float(known.sum() / trial.n) if changes else None,
            median_gap=float(np.median(length[:-1][same])) if changes else None,
        )
