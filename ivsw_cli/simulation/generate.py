"""Draw one synthetic trial from a scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.sums import expand_ranges
from ivsw_cli.simulation.disease import IllnessDeath
from ivsw_cli.simulation.illness_death import Course, live
from ivsw_cli.simulation.scenario import COVARIATE, VISIT_COLUMNS, Scenario
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.trial import Trial, Visits

CONFOUNDER_MEAN, CONFOUNDER_SD, CONFOUNDER_CORRELATION = 1.5, 0.5, -2 / 3  # the paper's U


@dataclass(frozen=True)
class Subjects:
    time: Floats
    event: Flags
    arm: Flags
    switch_time: Floats  # infinite unless a switch was observed
    risk: Flags
    cutoff: Floats | None
    lifetime: Floats  # without censoring
    course: Course | None = None
    visits_every: float = np.inf

    def visits(self) -> Visits:
        """A row from each visit to the next."""
        steps = np.maximum(np.ceil(self.time / self.visits_every - 1e-9), 1).astype(np.intp)
        who, k = expand_ranges(np.zeros(len(steps), dtype=np.intp), steps)
        if self.course is None:
            return Visits(
                who, np.zeros(len(who)), self.time, self.risk[:, None].astype(float), (COVARIATE,), (COVARIATE,)
            )
        start, stop = (
            k.astype(float) * self.visits_every,
            np.where(k + 1 == steps[who], self.time[who], (k + 1) * self.visits_every),
        )
        values = np.column_stack((self.risk[who], self.course.marker[k, who], self.course.progression[who] <= start))
        return Visits(who, start, stop, values.astype(float), VISIT_COLUMNS, VISIT_COLUMNS)

    def trial(
        self, settings: AnalysisSpec, covariates: Sequence[str] | None = None, with_progression: bool = True
    ) -> Trial:
        """Given `covariates`, even none, it has a row for each visit."""
        who = np.flatnonzero(np.isfinite(self.switch_time))
        trial = Trial.build(
            self.time,
            self.event,
            self.arm,
            who,
            self.switch_time[who],
            stratum=self.risk.astype(np.intp) if settings.strata else None,
            covariates=self.risk[:, None].astype(float) if settings.covariates else None,
            covariate_names=(COVARIATE,) if settings.covariates else (),
            cutoff=self.cutoff,
            visits=None if covariates is None else self.visits().with_covariates(covariates),
            progression=self.course.progression if self.course and with_progression else None,
            other_therapy=self.course.other_therapy if self.course else None,
        )
        return replace(trial, efron=settings.ties == "efron")


def generate(scenario: Scenario, n: int, seed: np.random.SeedSequence, switching: bool = True) -> Subjects:
    """With `switching` off, the same seed gives the same subjects had nobody switched."""
    rng = np.random.default_rng(seed)
    if scenario.illness_death:
        return _ill(scenario, scenario.illness_death, n, rng, switching)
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
    return Subjects(time, failure <= censor, arm, np.where(switch < time, switch, np.inf), risk, cutoff, failure)


def _ill(scenario: Scenario, design: IllnessDeath, n: int, rng: np.random.Generator, switching: bool) -> Subjects:
    """Without `switching` nobody drops out either, nor begins a therapy that the analysis means to take away."""
    (to_risk, to_arm, to_cutoff), to_drop = rng.random((3, n)), rng.standard_exponential(n)
    risk, censoring = to_risk < 0.5, scenario.censoring
    if design.stratified:
        for level in (risk, ~risk):
            to_arm[level] = (np.argsort(np.argsort(to_arm[level])) + 0.5) / max(level.sum(), 1)
    arm = to_arm < expit(logit(scenario.allocation) + scenario.covariate.assignment * (risk - 0.5))
    shortest, longest = censoring.follow_up or (0.0, 0.0)
    taken_away = not switching and (scenario.spec.get("other_therapy") or {}).get("strategy") == "censor"
    course = live(design, arm, risk, longest, rng, switching, other_therapy=not taken_away)
    slope = np.where(arm, design.dropout.experimental, design.dropout.control)
    rate = np.where(arm, censoring.experimental, censoring.control) * np.exp(slope * (risk - 0.5)) * switching
    cutoff = shortest + (longest - shortest) * to_cutoff
    time = np.minimum(course.death, np.minimum(cutoff, _waiting_time(to_drop, rate)))
    switch = np.where(course.switch < time, course.switch, np.inf)
    return Subjects(time, course.death == time, arm, switch, risk, cutoff, course.death, course, design.visits_every)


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
