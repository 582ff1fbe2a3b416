# For sample_data/adtte.xpt: the SYNTHETIC oncology trial as CDISC ADaM.
spec_version: 3
data:
  columns:
    id: USUBJID
    time: AVAL                 # days; the date ADT would serve as well
    censored: CNSR             # 0 is the event
    arm: TRT01P
    switch_time: XODT          # a date, counted from the origin
    origin: RANDDT
    cutoff: DCUTDT             # tells dropout from the end of the study
  experimental_arm: New drug
  where: {PARAMCD: OS, ITTFL: Y}
  join: ../sample_data/adsl.xpt
  rescale_to: months
  synthetic: true
analysis:
  primary: scsm
  times: [6, 12]
  strata: [RISKGR]
