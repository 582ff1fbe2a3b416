# The design of Ying and Tchetgen Tchetgen, calibrated to the rates that their text states.
# The printed switching coefficients (0.05, 0.1, 0.1) are multiplied by 0.47, and the dropout rate
# is ours, since the paper names no law. docs/validation.md says why.
description: The paper's design, with 14% switching and 22% censoring
hazard: {baseline: 0.25, confounder: 0.15, effect: 0.1}
switching: {rate: 0.0235, confounder: 0.047, at_start: 0.047, visits_per_unit: 10}
censoring: {control: 0.143, experimental: 0.143}
analysis: {tau: 3, times: [1, 2, 3], draws: 1000}
compare_with_paper: true
