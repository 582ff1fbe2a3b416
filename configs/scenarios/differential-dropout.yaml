description: The paper's design with dropout that differs by arm
hazard: {baseline: 0.25, confounder: 0.15, effect: 0.1}
switching: {rate: 0.0235, confounder: 0.047, at_start: 0.047, visits_per_unit: 10}
censoring: {control: 0.05, experimental: 0.3}
