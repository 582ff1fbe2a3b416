description: The paper's design with assignment that depends on a prognostic covariate
hazard: {baseline: 0.25, confounder: 0.15, effect: 0.1}
switching: {rate: 0.0235, confounder: 0.047, at_start: 0.047, visits_per_unit: 10}
censoring: {control: 0.143, experimental: 0.143}
covariate: {assignment: 1.0, hazard: 0.2}
analysis: {covariates: [risk]}
