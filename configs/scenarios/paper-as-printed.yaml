description: The paper's switching formula as printed, under which the instrument fades by t = 3
hazard: {baseline: 0.25, confounder: 0.15, effect: 0.1}
switching: {rate: 0.05, confounder: 0.1, at_start: 0.1, visits_per_unit: 10}
censoring: {control: 0.143, experimental: 0.143}
compare_with_paper: true
