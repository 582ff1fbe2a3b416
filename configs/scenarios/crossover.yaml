# Progression raises the hazard and triggers the switch, so switching is strongly confounded.
description: One-way crossover of control patients after progression
hazard: {baseline: 0.15, confounder: 0.05, effect: -0.1}
progression: {rate: 0.5, hazard: 0.4, crossover: 0.7}
censoring: {control: 0.02, experimental: 0.02, follow_up: [3, 4]}
