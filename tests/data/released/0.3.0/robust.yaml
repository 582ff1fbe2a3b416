spec_version: 2
data:
  columns: {id: id, time: days, event: died, arm: arm, switch_time: switch_day, cutoff: cutoff_day}
  experimental_arm: New drug
  rescale_to: months
  synthetic: true
analysis: {primary: scsm-robust, strata: [risk], draws: 100, bootstrap: 0}
sensitivity: {direct_effect: auto, switcher_effect: [0.5], tau: [12]}
alternatives: [auto]
