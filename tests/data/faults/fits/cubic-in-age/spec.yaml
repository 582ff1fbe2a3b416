spec_version: 2
analysis: {draws: 20, bootstrap: 0, primary: ipe, adjust_for: [age, age2, age3]}
comparators: [itt, ipe]
