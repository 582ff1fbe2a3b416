# For sample_data/oncology.csv: a SYNTHETIC trial with heavy crossover at progression.
spec_version: 3
data:
  columns: {id: id, time: days, event: died, arm: arm, switch_time: switch_day, cutoff: cutoff_day}
  experimental_arm: New drug
  rescale_to: months
  synthetic: true
analysis:
  # This estimator is ivsw's own, and unpublished. It leads because crossover closes the gap between the arms,
  # which ends the paper's curve early, and it gives a hazard ratio from the same model over all follow-up.
  primary: structural-hr
  tau: auto                    # stop the curve where crossover has closed the gap between the arms
  times: [6, 12]
  strata: [risk]
  restricted_mean_until: 18
comparators: [itt, structural-hr, exclude-switchers, censor-at-switch, as-treated, rpsftm]
sensitivity: {direct_effect: auto, switcher_effect: auto, tau: auto, estimate_direct_effect: true}
report:
  title: Overall survival, adjusted for crossover
  population: All randomised subjects (synthetic)
  endpoint: Overall survival
  prespecified: No. This is a worked example.
  rationale: Switchers were sicker, for reasons that were not measured, and crossover ends the SCSM's curve early.
    The structural hazard ratio is unpublished, but gives a ratio from the same model over all follow-up.
