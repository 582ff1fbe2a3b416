spec_version: 2
data: {synthetic: true}
analysis: {primary: ipcw, times: [200], draws: 100, bootstrap: 20}
comparators: [itt, ipcw, msm, ipe, two-stage, two-stage-g]
ipcw: {covariates: [marker], stabilise: [risk], truncate: 0.01}
msm: {covariates: [marker], stabilise: [risk], visits_every: 45}
ipe: {distribution: log-normal, recensor: false}
two_stage: {covariates: [marker, risk], distribution: log-logistic, offset: 1}
two_stage_g: {covariates: [marker], visits_every: 90}
sensitivity: {switcher_effect: [0.5], tau: [300]}
