problem:
  name: tabular
  start: null
  path: model.csv
  encoding: null
  sheet: null
  columns: null
criterion:
  name: average
objective:
  name: mean
algorithm:
  name: actor-critic
  actor:
    schedule: anneal
    rate: 0.8
    exponent: 0.75
    delay: 0.0
    optimiser: adam
    decay: 0.03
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
    penalty: 5.0
    maximum: 1000.0
  normalise: true
  smoothing: 0.5
  trials: 4
  scouts: 10
  check: 0.6
  batch: null
  trace: 0.5
  pool_rewards: true
  update: batch
policy:
  name: linear
  initial: 0.0
  box:
  - -30.0
  - 30.0
  offset: 0.0
  accumulated: false
constraints: {}
steps: 2000
checkpoint_every: 200
seed: 0
start_from: null
device: cpu
code: null
