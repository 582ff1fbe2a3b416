"""Draw one synthetic trial from a scenario."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ivsw_cli.simulation.scenario import COVARIATE, Scenario
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.trial import Flags, Floats, Trial

CONFOUNDER_MEAN, CONFOUNDER_SD, CONFOUNDER_CORRELATION = 1.5, 0.5, -2 / 3  # the paper's U


@dataclass(frozen=True)
class Subjects:
    time: Floats
    event: Flags
    arm: Flags
    switch_time: Floats  # infinite unless a switch was observed
    risk: Flags
    cutoff: Floats | None

    def trial(self, settings: AnalysisSpec) -> Trial:
        who = np.flatnonzero(np.isfinite(self.switch_time))
        return Trial.build(
            self.time,
            self.event,
            self.arm,
            who,
            self.switch_time[who],
            stratum=self.risk.astype(np.intp) if settings.strata else None,
            covariates=self.risk[:, None].astype(float) if settings.covariates else None,
            covariate_names=(COVARIATE,) if settings.covariates else (),
            cutoff=self.cutoff,
        )


def generate(scenario: Scenario, n: int, seed: np.random.SeedSequence, switching: bool = True) -> Subjects:
    """With `switching` off, the same seed gives the same subjects had nobody switched."""
    rng = np.random.default_rng(seed)
    first, second = rng.standard_normal((2, n))
    second = CONFOUNDER_CORRELATION * first + np.sqrt(1 - CONFOUNDER_CORRELATION**2) * second
    # One U in 700 is negative. Holding it at zero keeps every rate valid and the model exact.
    u1, u2 = np.maximum(CONFOUNDER_MEAN + CONFOUNDER_SD * np.array([first, second]), 0.0)
    to_risk, to_arm, to_cross, to_cutoff = rng.random((4, n))
    to_switch, to_progress, to_fail, to_drop = rng.standard_exponential((4, n))

    risk = to_risk < 0.5
    arm = to_arm < expit(logit(scenario.allocation) + scenario.covariate.assignment * (risk - 0.5))
    law, progression, censoring = scenario.switching, scenario.progression, scenario.censoring
    progressed = _waiting_time(to_progress, progression.rate)
    switch = _waiting_time(to_switch - law.at_start * arm, law.rate + law.confounder * u1)
    switch = np.where(~arm & (to_cross < progression.crossover), np.minimum(switch, progressed), switch)
    switch = _round_up(_round_up(switch, law.visits_per_unit), scenario.records_per_unit)
    if not switching:
        switch = np.full(n, np.inf)

    hazard = scenario.hazard
    own = hazard.baseline + hazard.confounder * u2 + scenario.covariate.hazard * risk + hazard.direct_effect * arm
    failure = _failure_time(scenario, to_fail, own, arm, switch, progressed)
    censor = _waiting_time(to_drop, np.where(arm, censoring.experimental, censoring.control))
    cutoff = None
    if censoring.follow_up:
        shortest, longest = censoring.follow_up
        cutoff = _round_up(shortest + (longest - shortest) * to_cutoff, scenario.records_per_unit)
        censor = np.minimum(censor, cutoff)
    # On a grid, a subject censored at a step was followed to the end of it.
    failure, censor = (_round_up(t, scenario.records_per_unit) for t in (failure, censor))
    time = np.minimum(failure, censor)
    return Subjects(time, failure <= censor, arm, np.where(switch < time, switch, np.inf), risk, cutoff)


def _waiting_time(exposure: Floats, rate: Floats | float) -> Floats:
    time = np.divide(exposure, rate, out=np.full(len(exposure), np.inf), where=np.asarray(rate) > 1e-100)
    return np.where(exposure > 0, time, 0.0)


def _round_up(time: Floats, per_unit: float | None) -> Floats:
    return time if per_unit is None else np.maximum(np.ceil(time * per_unit - 1e-9), 1) / per_unit


def _failure_time(
    scenario: Scenario, exposure: Floats, own: Floats, arm: Flags, switch: Floats, progressed: Floats
) -> Floats:
    """Spend each subject's unit exponential along their piecewise constant hazard."""
    hazard, n = scenario.hazard, len(own)
    changes = [np.full(n, change.time) for change in hazard.changes]
    ends = np.sort([switch, progressed, *changes, np.full(n, np.inf)], axis=0)
    time, left = np.zeros(n), exposure.copy()
    for end in ends:
        dose = (arm ^ (time >= switch)) * np.where(arm, 1.0, hazard.switcher_effect)
        rate = own + dose * hazard.effect_at(time) + scenario.progression.hazard * (time >= progressed)
        failed = time + left / rate <= end
        reached = np.where(failed, time + left / rate, end)
        left = np.where(failed, 0.0, left - rate * (reached - time))
        time = reached
    return time
