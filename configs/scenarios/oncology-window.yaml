scenario_version: 2
description: Treatment multiplies the hazard, and the sick may cross over only for three months after progression
illness_death:                 # times are months
  visits_every: 1.5
  progression: {median: 4, shape: 1.2}
  death_before_progression: {median: 80}
  death_after_progression: {median: 8, shape: 1.1}
  background: 0.005
  prognosis: {risk: 0.6, marker: 0.4, unmeasured: 0}
  effect: {kind: multiplicative, size: 0.6}
  crossover: {at_progression: 0.25, later: 0.25, within: 3, risk: 0.5, marker: 0.5}
censoring: {control: 0.003, experimental: 0.003, follow_up: [24, 36]}
analysis: {strata: [risk], restricted_mean_until: 15, bootstrap: 0}
comparators: [itt, exclude-switchers, censor-at-switch, as-treated, structural-hr, rpsftm, ipe, ipcw, msm, two-stage, two-stage-g]
spec:
  ipcw: {covariates: [marker], at_progression: true, model: logistic, switch_within: 3}
  msm: {covariates: [marker], at_progression: true, switch_within: 3}
  two_stage: {covariates: [marker]}
  two_stage_g: {covariates: [marker], at_progression: true, switch_within: 3}
