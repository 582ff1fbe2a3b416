spec_version: 2
data:
  columns:
    id: USUBJID
    time: AVAL
    event: null
    censored: CNSR
    arm: TRT01P
    switch_time: XODT
    switched: null
    start: null
    treated: null
    origin: RANDDT
    weight: null
    cutoff: DCUTDT
    period: null
    progression_time: null
    progressed: null
    dropout: null
    other_therapy_time: null
  experimental_arm: New drug
  control_arm: null
  event_value: []
  time_unit: months
  rescale_to: months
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
  where:
    ITTFL: Y
    PARAMCD: OS
  join: adsl.xpt
  sheet: null
  join_sheet: null
  encoding: null
  decimal: null
  synthetic: true
analysis:
  tau: auto
  times:
  - 6.0
  - 12.0
  level: 0.95
  covariates: []
  categorical: []
  strata:
  - RISKGR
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
  bootstrap: 0
  time_to_switch: incidence
  draws: 100
  seed: 1
comparators:
- itt
- structural-hr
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
