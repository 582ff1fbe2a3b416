description: Control patients who cross over after progression get a quarter of the effect
hazard: {baseline: 0.35, confounder: 0.05, effect: -0.3, switcher_effect: 0.25}
progression: {rate: 0.8, hazard: 0.2, crossover: 0.8}
censoring: {control: 0.02, experimental: 0.02, follow_up: [3, 4]}
