spec_version: 1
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
    cutoff: null
  experimental_arm: Drug A
  control_arm: null
  event_value: []
  time_unit: years
  rescale_to: years
  add_one_day: true
  date_order: null
  switch_time_zero: null
  switching_arm: both
  treated_holds: null
  missing: refuse
  missing_values: null
  where:
    PARAMCD: OS
  join: adsl.xpt
  sheet: null
  encoding: null
  decimal: null
  synthetic: true
analysis:
  tau: 2.0
  times:
  - 1.0
  level: 0.95
  covariates: []
  categorical: []
  strata: []
  allocation: estimated
  centring: baseline
  person_time: exact
  switch_at_event_time: old
  statistic: sup
  draws: 1000
  seed: 1
comparators:
- itt
- exclude-switchers
- censor-at-switch
- as-treated
- rpsftm
rpsftm:
  recensor: false
  psi_range:
  - -2.0
  - 2.0
sensitivity:
  direct_effect: auto
  switcher_effect: auto
  tau: auto
report:
  title: null
  treatments: null
  population: null
  endpoint: null
  prespecified: null
  rationale: null
accept_warnings: []
