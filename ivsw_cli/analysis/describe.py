"""The trial as randomised: counts by arm, and log-rank tests of events and of censoring."""

from dataclasses import asdict, replace

import numpy as np

from ivsw_cli.account import Account
from ivsw_cli.analysis.sections import Section
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.spec import Spec
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.proportions import difference
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial


def trial_section(trial: Trial, account: Account, spec: Spec) -> Section:
    """The paper's Table 2, in subjects and without case weights, and how the file was read."""
    sizes = int(trial.arm.sum()), int((~trial.arm).sum())
    counts = {}
    for name, has in (
        ("events", trial.event),
        ("switched", np.isfinite(trial.first_switch)),
        ("switched_before_event", trial.switched),
    ):
        one, zero = int(np.sum(has & trial.arm)), int(np.sum(has & ~trial.arm))
        gap, lower, upper = difference(one, sizes[0], zero, sizes[1], spec.analysis.level)
        counts[name] = {
            "experimental": one,
            "control": zero,
            "difference": gap,
            "lower": lower,
            "upper": upper,
        }
    return {
        "synthetic": spec.data.synthetic,
        "time_unit": spec.data.time_unit,
        "layout": account.layout,
        "rows": account.rows,
        "arms": {"experimental": account.experimental, "control": account.control},
        "subjects": {"experimental": sizes[0], "control": sizes[1]},
        "counts": counts,
        "last_follow_up": trial.time[-1],
        "weighted": trial.weighted,
        "exclusions": [asdict(exclusion) for exclusion in account.exclusions],
        "notes": [asdict(note) for note in account.notes],
    }


def logrank_section(trial: Trial, of_censoring: bool = False) -> Section:
    sample = Sample.by_arm(trial)
    z = logrank_z(replace(sample, event=~trial.event) if of_censoring else sample)
    return {
        "chi_square": None if z is None else z**2,
        "p_value": None if z is None else two_sided_p(z),
        "strata": int(trial.stratum.max()) + 1,
    }
