spec_version: 2
data: {synthetic: true}
analysis: {primary: ipcw, adjust_for: [risk], ties: breslow, restricted_mean_until: 300, draws: 100, bootstrap: 0}
comparators: [ipcw, msm]
ipcw: {covariates: [marker, risk], after_progression: true, at_progression: true, model: logistic}
msm: {covariates: [marker]}
alternatives: [auto]
checks: full
gate: primary
