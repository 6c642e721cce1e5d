# AC of Prashanth and Ghavamzadeh, with the settings of their Section 9.
problem: {name: traffic}
criterion: {name: average}
objective: {name: mean}
algorithm:
  name: actor-critic
  update: per-step
  batch: 150
  critic: {optimiser: sgd, schedule: power, rate: 1, exponent: 0.66}
  actor: {optimiser: sgd, schedule: power, rate: 1, exponent: 0.75, decay: 0}
  normalise: false
  smoothing: 0
  trials: 0
  check: 0
policy: {name: linear, box: [0, 10], initial: 1}
steps: 75000  # 500 iterations
