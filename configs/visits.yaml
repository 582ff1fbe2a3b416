# For sample_data/visits.csv: a SYNTHETIC trial with visits, a marker and progression. It runs every method.
spec_version: 3
data:
  experimental_arm: New drug   # every column has its role's own name
  rescale_to: months
  synthetic: true
analysis:
  # This estimator is ivsw's own, and unpublished. It leads because the other methods give hazard ratios, and it puts
  # the paper's model on their scale. Write scsm to lead with the published estimator.
  primary: structural-hr
  strata: [risk]
  times: [6, 12]
  restricted_mean_until: 15
comparators: [itt, structural-hr, rpsftm, ipe, ipcw, msm, two-stage, two-stage-g]
ipcw: {covariates: [marker], at_progression: true, model: logistic, after_progression: true}
msm: {covariates: [marker], at_progression: true, after_progression: true}
two_stage: {covariates: [marker]}
two_stage_g: {covariates: [marker], at_progression: true}
report:
  title: Overall survival, adjusted for crossover by every method
  population: All randomised subjects (synthetic)
  endpoint: Overall survival
  prespecified: No. This is a worked example.
  rationale: The structural hazard ratio is unpublished, but puts the SCSM on the scale of the other methods. It rests on
    randomisation, and needs neither recensoring nor a measured cause of switching.
