scenario_version: 2
description: The trials of oncology-dropout, with IPCW and the marginal structural model weighted for it too
illness_death:                 # times are months
  visits_every: 1.5
  progression: {median: 4, shape: 1.2}
  death_before_progression: {median: 80}
  death_after_progression: {median: 8, shape: 1.1}
  background: 0.005
  prognosis: {risk: 0.6, marker: 0.4, unmeasured: 0}
  effect: {kind: multiplicative, size: 1}
  crossover: {at_progression: 0.45, later: 0.12, risk: 0.5, marker: 0.5}
  dropout: {experimental: 3}
censoring: {control: 0.003, experimental: 0.03, follow_up: [24, 36]}
analysis: {strata: [risk], restricted_mean_until: 15, bootstrap: 0}
comparators: [itt, exclude-switchers, censor-at-switch, as-treated, structural-hr, rpsftm, ipe, ipcw, msm, two-stage, two-stage-g]
spec:
  ipcw: {covariates: [marker], at_progression: true, model: logistic, after_progression: true}
  msm: {covariates: [marker], at_progression: true, after_progression: true}
  two_stage: {covariates: [marker]}
  two_stage_g: {covariates: [marker], at_progression: true}
  dropout: {methods: [scsm, structural-hr, ipcw, msm]}
