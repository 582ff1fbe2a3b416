spec_version: 2
data: {experimental_arm: New drug, rescale_to: months, synthetic: true}
analysis: {primary: structural-hr, strata: [risk], times: [6, 12], restricted_mean_until: 15, draws: 200, bootstrap: 30}
comparators: [itt, exclude-switchers, censor-at-switch, as-treated, structural-hr, rpsftm, ipe, ipcw, msm, two-stage, two-stage-g]
ipcw: {covariates: [marker], at_progression: true, model: logistic, after_progression: true}
msm: {covariates: [marker], at_progression: true, after_progression: true}
two_stage: {covariates: [marker]}
two_stage_g: {covariates: [marker], at_progression: true}
other_therapy: {strategy: censor, covariates: [marker]}
