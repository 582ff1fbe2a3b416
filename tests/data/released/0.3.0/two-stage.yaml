spec_version: 2
data: {synthetic: true}
analysis: {primary: two-stage, cross_check: scsm, restricted_mean_until: 250, draws: 100, bootstrap: 20}
comparators: [itt, two-stage]
two_stage: {covariates: [marker, risk]}
sensitivity: {switch_benefit: [0.5]}
alternatives: [auto]
