problem:
  name: tabular
  start:
    good: 1.0
  path: model.csv
criterion:
  name: average
objective:
  name: variance-constrained
  bound: 4.0
algorithm:
  name: actor-critic
  actor:
    optimiser: adam
    schedule: anneal
    rate: 1.2
    exponent: 0.75
    decay: 0.03
  critic:
    optimiser: sgd
    schedule: constant
    rate: 0.5
    exponent: 0.66
  multiplier:
    optimiser: adam
    schedule: anneal
    rate: 0.15
    exponent: 1.0
    method: penalty
    penalty: 5.0
    maximum: 1000.0
  normalise: true
  smoothing: 0.5
  trials: 4
  scouts: 10
  check: 0.3
  update: batch
  batch: null
  trace: 0.5
policy:
  name: linear
  initial: 0.0
  box:
  - -30.0
  - 30.0
  offset: 0.0
steps: 10000
checkpoint_every: 1000
seed: 0
