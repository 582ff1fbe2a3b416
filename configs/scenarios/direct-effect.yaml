description: The exclusion restriction fails; assignment itself adds 0.08 to the hazard
hazard: {baseline: 0.25, confounder: 0.15, effect: 0.1, direct_effect: 0.08}
switching: {rate: 0.0235, confounder: 0.047, at_start: 0.047, visits_per_unit: 10}
censoring: {control: 0.143, experimental: 0.143}
