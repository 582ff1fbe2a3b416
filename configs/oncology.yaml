# For sample_data/oncology.csv: a SYNTHETIC trial with heavy crossover at progression.
spec_version: 2
data:
  columns: {id: id, time: days, event: died, arm: arm, switch_time: switch_day, cutoff: cutoff_day}
  experimental_arm: New drug
  rescale_to: months
  synthetic: true
analysis:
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
  rationale: Crossover followed progression, so those who switched were sicker than those who did not.
