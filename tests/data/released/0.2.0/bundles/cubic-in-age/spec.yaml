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
    start: null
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
  synthetic: false
analysis:
  tau: auto
  times: []
  level: 0.95
  covariates: []
  categorical: []
  strata: []
  allocation: estimated
  centring: risk-set
  person_time: exact
  switch_at_event_time: old
  statistic: standardised
  tests_under: hypothesis
  within_strata: true
  multipliers: signs
  primary: ipe
  adjust_for:
  - age
  - age2
  - age3
  restricted_mean_until: auto
  bootstrap: 0
  time_to_switch: incidence
  draws: 20
  seed: 1
comparators:
- itt
- ipe
dropout:
  covariates: auto
other_therapy:
  strategy: ignore
  covariates: []
sensitivity:
  direct_effect: []
  switcher_effect: []
  tau: []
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
  covariates: []
  stabilise: []
  truncate: 0.0
  after_progression: false
  at_progression: false
  visits_every: null
  model: cox
msm:
  covariates: []
  stabilise: []
  truncate: 0.0
  after_progression: false
  at_progression: false
  visits_every: null
two_stage:
  covariates: []
  recensor: true
  offset: auto
  distribution: weibull
two_stage_g:
  covariates: []
  recensor: true
  offset: auto
  psi_range:
  - -2.0
  - 2.0
  at_progression: false
  visits_every: null
