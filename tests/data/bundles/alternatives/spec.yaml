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
    progression_time: PDDT
    progressed: null
    dropout: null
    other_therapy_time: NACTDT
  experimental_arm: New drug
  control_arm: null
  event_value: []
  time_unit: months
  rescale_to: months
  add_one_day: true
  date_order: null
  switch_time_zero: null
  switch_at_exit: ignore
  progression_at_exit: null
  progression_time_zero: null
  other_therapy_time_zero: null
  cutoff_at: null
  time_zone: null
  switching_arm: control
  switch_where: {}
  first_period: null
  treated_holds: null
  missing: refuse
  missing_values: null
  blank_means_no: []
  carry_forward: []
  value_labels: null
  where:
    PARAMCD: OS
    ITTFL: Y
  join: adsl.xpt
  derive:
    PDDT:
      from: null
      sheet: null
      where:
        PARAMCD: PFS
        EVNTDESC: Disease progression
      first: ADT
      last: null
      value: null
      at: null
      undated: refuse
    XODT:
      from: adex.xpt
      sheet: null
      where:
        EXTRT: New drug
      first: ASTDT
      last: null
      value: null
      at: null
      undated: refuse
    NACTDT:
      from: adcm.xpt
      sheet: null
      where:
        CMDECOD: Other therapy
      first: ASTDT
      last: null
      value: null
      at: null
      undated: refuse
    MARKER:
      from: adlb.xpt
      sheet: null
      where:
        PARAMCD: MARKER
      first: null
      last: null
      value: AVAL
      at: ADT
      undated: refuse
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
  primary: ipcw
  cross_check: structural-hr
  adjust_for: []
  ties: efron
  strata_terms: crossed
  restricted_mean_until: 15.0
  horizon_from: primary
  bootstrap: 50
  time_to_switch: incidence
  draws: 200
  seed: 1
comparators:
- itt
- structural-hr
- rpsftm
- ipcw
dropout:
  covariates: auto
  methods:
  - scsm
  - structural-hr
other_therapy:
  strategy: ignore
  covariates: []
  methods:
  - scsm
  - structural-hr
sensitivity:
  direct_effect: []
  switcher_effect: []
  switch_benefit: []
  tau:
  - 12.0
  estimate_direct_effect: false
alternatives:
- auto
- name: By RPSFTM
  method: rpsftm
  analysis:
    primary: rpsftm
- name: An earlier cut-off
  method: ipcw
  data:
    columns:
      cutoff: null
    cutoff_at: '2023-12-31'
report:
  title: Overall survival, from an ADaM library (synthetic)
  treatments: null
  population: null
  endpoint: null
  prespecified: null
  rationale: null
  switching_rule: null
  covariate_rationale: null
  formats:
  - html
  figure_formats: []
checks: full
gate: all
accept_warnings: []
itt:
  interval: wald
exclude_switchers:
  interval: wald
censor_at_switch:
  interval: wald
as_treated:
  interval: wald
rpsftm:
  recensor: true
  psi_range:
  - -2.0
  - 2.0
  test: log-rank
  interval: itt-p
structural_hr:
  interval: score
ipe:
  distribution: weibull
  recensor: true
  psi_range:
  - -2.0
  - 2.0
  interval: itt-p
ipcw:
  at_progression: true
  switch_within: null
  visits_every: null
  spline_terms: 3
  firth: false
  covariates:
  - MARKER
  stabilise: []
  truncate: 0.0
  after_progression: true
  interval: robust
  model: logistic
msm:
  at_progression: false
  switch_within: null
  visits_every: null
  spline_terms: 3
  firth: false
  covariates: []
  stabilise: []
  truncate: 0.0
  after_progression: false
  interval: robust
two_stage:
  covariates: []
  recensor: true
  offset: auto
  interval: bootstrap
  distribution: weibull
two_stage_g:
  covariates: []
  recensor: true
  offset: auto
  interval: bootstrap
  at_progression: false
  switch_within: null
  visits_every: null
  spline_terms: 3
  firth: false
  psi_range:
  - -2.0
  - 2.0
