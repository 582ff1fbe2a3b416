spec_version: 2
data: {experimental_arm: Add NRTIs, time_unit: weeks, synthetic: true}
analysis: {tau: 48, times: [12, 24, 48], draws: 500, bootstrap: 30}
sensitivity: {direct_effect: auto, switcher_effect: [0.5], tau: auto}
