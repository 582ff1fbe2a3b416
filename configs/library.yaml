# For sample_data/library/adtte.xpt: the SYNTHETIC visits trial as a sponsor's ADaM library. It runs every method.
spec_version: 3
data:
  columns:
    id: USUBJID
    time: AVAL
    censored: CNSR
    arm: TRT01P
    origin: RANDDT
    cutoff: DCUTDT
    progression_time: PDDT
    switch_time: XODT
    other_therapy_time: NACTDT
  experimental_arm: New drug
  switching_arm: control       # the experimental arm's first dose is no switch
  where: {PARAMCD: OS, ITTFL: Y}
  join: adsl.xpt               # found beside the data, as are the tables below
  derive:
    PDDT: {where: {PARAMCD: PFS, EVNTDESC: Disease progression}, first: ADT}
    XODT: {from: adex.xpt, where: {EXTRT: New drug}, first: ASTDT}
    NACTDT: {from: adcm.xpt, where: {CMDECOD: Other therapy}, first: ASTDT}
    MARKER: {from: adlb.xpt, where: {PARAMCD: MARKER}, value: AVAL, at: ADT}
  rescale_to: months
  synthetic: true
analysis:
  primary: scsm
  strata: [RISKGR]
  times: [6, 12]
  restricted_mean_until: 15
  bootstrap: 200               # to be quick; keep the default of 1,000 for a report
comparators: [itt, structural-hr, rpsftm, ipe, ipcw, msm, two-stage, two-stage-g]
ipcw: {covariates: [MARKER], at_progression: true, model: logistic, after_progression: true}
msm: {covariates: [MARKER], at_progression: true, after_progression: true}
two_stage: {covariates: [MARKER]}
two_stage_g: {covariates: [MARKER], at_progression: true}
report:
  title: Overall survival, adjusted for crossover by every method
  population: All randomised subjects (synthetic)
  endpoint: Overall survival
  prespecified: No. This is a worked example.
  rationale: It rests on randomisation, and needs no measured cause of switching.
