# RS-SPSA-N of Prashanth and Ghavamzadeh, with the settings of their Section 9.
problem: {name: traffic}
criterion: {name: discounted, gamma: 0.9}
objective: {name: variance-constrained, bound: 20}
algorithm:
  name: spsa-newton
  form: one-sided
  size: 0.2
  widening: 0
  perturbations: 1
  evaluation: td
  length: 150
  common_random_numbers: false
  critic: {optimiser: sgd, schedule: power, rate: 1, exponent: 0.66}
  hessian: {optimiser: sgd, schedule: power, rate: 1, exponent: 0.7, floor: 0.001}
  actor: {optimiser: sgd, schedule: power, rate: 1, exponent: 0.75, decay: 0}
  multiplier: {method: plain, optimiser: sgd, schedule: power, rate: 1, exponent: 1, maximum: 1000}
  normalise: false
  smoothing: 0
  trials: 0
  check: 0
policy: {name: linear, box: [0, 10], initial: 1}
steps: 150000  # 500 iterations of two simulations
