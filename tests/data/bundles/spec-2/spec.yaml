spec_version: 2
data:
  columns:
    id: id
    time: time
    event: event
    censored: null
    arm: arm
    switch_time: switch_time
    switched: null
    start: start
    treated: null
    origin: null
    weight: null
    cutoff: cutoff
    period: null
    progression_time: progression_time
    progressed: null
    dropout: null
    other_therapy_time: null
  experimental_arm: '1'
  control_arm: null
  event_value: []
  time_unit: null
  rescale_to: null
  add_one_day: true
  date_order: null
  switch_time_zero: null
  switching_arm: both
  switch_where: {}
  first_period: null
  treated_holds: null
  missing: refuse
  missing_values: null
  blank_means_no: []
  carry_forward: []
  value_labels: null
  where: {}
  join: null
  sheet: null
  join_sheet: null
  encoding: null
  decimal: null
  synthetic: true
analysis:
  tau: auto
  times:
  - 200.0
  level: 0.95
  covariates: []
  categorical: []
  strata:
  - risk
  allocation: estimated
  centring: risk-set
  person_time: exact
  switch_at_event_time: old
  statistic: standardised
  tests_under: hypothesis
  within_strata: true
  multipliers: signs
  primary: structural-hr
  adjust_for: []
  restricted_mean_until: auto
  bootstrap: 40
  time_to_switch: incidence
  draws: 200
  seed: 1
comparators:
- itt
- structural-hr
- rpsftm
- ipe
- ipcw
- msm
- two-stage
- two-stage-g
dropout:
  covariates:
  - risk
  - marker
other_therapy:
  strategy: ignore
  covariates: []
sensitivity:
  direct_effect:
  - 0.0002
  switcher_effect:
  - 0.5
  tau:
  - 300.0
  estimate_direct_effect: false
report:
  title: null
  treatments: null
  population: null
  endpoint: null
  prespecified: null
  rationale: null
  figure_formats: []
checks: extended
accept_warnings: []
rpsftm:
  recensor: true
  psi_range:
  - -2.0
  - 2.0
ipe:
  distribution: weibull
  recensor: true
  psi_range:
  - -2.0
  - 2.0
ipcw:
  covariates:
  - marker
  stabilise: []
  truncate: 0.0
  after_progression: true
  at_progression: false
  visits_every: null
  model: logistic
msm:
  covariates:
  - marker
  stabilise: []
  truncate: 0.0
  after_progression: false
  at_progression: false
  visits_every: null
two_stage:
  covariates:
  - marker
  recensor: true
  offset: auto
  distribution: weibull
two_stage_g:
  covariates:
  - marker
  recensor: true
  offset: auto
  psi_range:
  - -2.0
  - 2.0
  at_progression: true
  visits_every: null
