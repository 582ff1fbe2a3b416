# For sample_data/options.csv: a SYNTHETIC trial shaped like OPTIONS.
spec_version: 3
data:
  columns:
    id: id
    start: start               # each row is an interval (start, time]
    time: time
    event: event
    arm: arm
    switch_time: switch_time   # empty: never switched
  experimental_arm: Add NRTIs
  time_unit: weeks
  synthetic: true
analysis:                      # the settings of Ying and Tchetgen Tchetgen's paper, in place of the defaults
  primary: scsm
  centring: baseline
  statistic: sup
  tests_under: estimate
  multipliers: normal
  person_time: exact
  tau: 48
  times: [12, 24, 48]
  draws: 10000
  seed: 1
comparators: [itt]
report:
  title: Adding or omitting NRTIs, adjusted for switching
  population: Synthetic subjects, in the numbers of the OPTIONS trial
  endpoint: Time to the first severe or worse sign or symptom
  prespecified: No. This is a worked example.
  rationale: Patients switched in both directions, for reasons that were not measured.
