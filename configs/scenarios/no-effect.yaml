description: The paper's design with no treatment effect
hazard: {baseline: 0.25, confounder: 0.15, effect: 0}
switching: {rate: 0.0235, confounder: 0.047, at_start: 0.047, visits_per_unit: 10}
censoring: {control: 0.143, experimental: 0.143}
