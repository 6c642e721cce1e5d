problem:
  name: portfolio
  path: prices.csv
  values: null
  date_order: null
  encoding: null
  split: 0.7
  cost: 0.001
  cash_rate: 0.0
  pace: 0.05
criterion:
  name: average
objective:
  name: variance-constrained
  bound: 2.0e-05
algorithm:
  name: spsa
  actor:
    schedule: anneal
    rate: 0.25
    exponent: 0.75
    delay: 0.0
    optimiser: adam
    decay: 0.0
  critic:
    schedule: constant
    rate: 0.5
    exponent: 0.66
    delay: 0.0
    optimiser: sgd
  multiplier:
    schedule: anneal
    rate: 0.15
    exponent: 1.0
    delay: 0.0
    optimiser: adam
    method: penalty
    penalty: 2.0
    maximum: 1000.0
  normalise: true
  smoothing: 0.5
  trials: 0
  scouts: 0
  check: 0.2
  size: 0.3
  widening: 8.0
  form: two-sided
  hadamard: false
  perturbations: null
  evaluation: monte-carlo
  trajectories: null
  length: null
  length_growth: 0.0
  common_random_numbers: true
policy:
  name: linear
  initial: 0.0
  box:
  - -8.0
  - 8.0
  offset: 0.0
constraints: {}
steps: 100000
checkpoint_every: 10000
seed: 0
device: cpu
code: null
