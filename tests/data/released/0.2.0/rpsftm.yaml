spec_version: 2
data:
  columns: {id: USUBJID, time: AVAL, censored: CNSR, arm: TRT01P, switch_time: XODT, origin: RANDDT, cutoff: DCUTDT}
  experimental_arm: New drug
  where: {PARAMCD: OS, ITTFL: Y}
  join: adsl.xpt
  synthetic: true
analysis: {primary: rpsftm, adjust_for: [RISKGR], draws: 100, bootstrap: 30}
sensitivity: {switcher_effect: [0.5], tau: [400]}
