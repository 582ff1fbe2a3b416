description: Early harm that turns into benefit at t = 1
hazard:
  baseline: 0.25
  confounder: 0.15
  effect: 0.3
  changes: [{time: 1, effect: -0.2}]
switching: {rate: 0.0235, confounder: 0.047, at_start: 0.047, visits_per_unit: 10}
censoring: {control: 0.143, experimental: 0.143}
