analysis: {tau: 6, times: [1, 9], covariates: [], person_time: event-grid, switch_at_event_time: new, draws: 500}
comparators: [rpsftm, as-treated, exclude-switchers]
rpsftm: {recensor: false, psi_range: [-0.5, 0.3]}
sensitivity: {direct_effect: [0.05, 90], switcher_effect: [0.5], tau: [0.001, 1]}
accept_warnings: [times_beyond_tau]
