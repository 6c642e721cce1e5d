problem:
  name: gymnasium
  kwargs: {}
  id: Pendulum-v1
  factory: null
  vector: false
  copies: null
  workers: null
  pool: true
criterion:
  name: episodic
  max_steps: 10000
objective:
  name: mean
algorithm:
  name: actor-critic
  actor:
    schedule: anneal
    rate: 0.005
    exponent: 0.75
    delay: 0.0
    optimiser: adam
    decay: 0.0
  critic:
    schedule: constant
    rate: 0.002
    exponent: 0.66
    delay: 0.0
    optimiser: adam
  multiplier:
    schedule: anneal
    rate: 0.15
    exponent: 1.0
    delay: 0.0
    optimiser: adam
    method: penalty
    penalty: 8.0
    maximum: 1000.0
  normalise: true
  smoothing: 0.5
  trials: 0
  scouts: 0
  check: 0.2
  batch: null
  trace: 0.9
  pool_rewards: true
  update: batch
policy:
  name: mlp
  hidden:
  - 64
  - 64
  activation: tanh
  module: stored_code:frozen
  critic_module: null
  normalise: true
  accumulated: false
constraints: {}
steps: 60000
checkpoint_every: 6000
seed: 0
start_from: null
device: cpu
code: /tmp/stored-project
