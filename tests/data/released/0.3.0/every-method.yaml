spec_version: 2
data: {synthetic: true}
analysis:
  primary: structural-hr
  cross_check: ipcw
  horizon_from: primary
  strata: [risk]
  times: [200]
  draws: 100
  bootstrap: 20
comparators: [itt, exclude-switchers, censor-at-switch, as-treated, structural-hr, rpsftm, ipe, ipcw, msm, two-stage, two-stage-g]
rpsftm: {test: cox, interval: bootstrap}
ipcw: {covariates: [marker], model: logistic, after_progression: true, firth: true}
msm: {covariates: [marker], spline_terms: 1, interval: bootstrap}
two_stage: {covariates: [marker]}
two_stage_g: {covariates: [marker], at_progression: true}
sensitivity: {direct_effect: [0.0002], switcher_effect: [0.5], tau: [300], estimate_direct_effect: true}
alternatives:
  - auto
  - {name: The SCSM, method: scsm}
  - {name: The robust effect, method: scsm-robust}
  - {name: RPSFTM not recensored, method: rpsftm, rpsftm: {recensor: false}}
checks: full
