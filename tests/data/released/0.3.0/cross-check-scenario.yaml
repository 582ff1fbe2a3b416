scenario_version: 2
illness_death:
  visits_every: 1.5
  prognosis: {risk: 0.6, marker: 0.4}
  effect: {kind: multiplicative, size: 0.6}
  crossover: {at_progression: 0.45, later: 0.12, marker: 0.5}
censoring: {follow_up: [24, 36]}
analysis: {primary: structural-hr, cross_check: ipcw, restricted_mean_until: 12, bootstrap: 10}
comparators: [itt, structural-hr, rpsftm, ipcw, two-stage]
spec:
  ipcw: {covariates: [marker], at_progression: true, model: logistic, after_progression: true}
  two_stage: {covariates: [marker]}
  sensitivity: {estimate_direct_effect: true}
