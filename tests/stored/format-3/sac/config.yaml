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
  name: mean-std
  weight: 1.0
algorithm:
  name: sac
  actor:
    schedule: anneal
    rate: 0.003
    exponent: 1.0
    delay: 0.0
    optimiser: adam
  critic:
    schedule: anneal
    rate: 0.002
    exponent: 1.0
    delay: 0.0
    optimiser: adam
  multiplier:
    schedule: anneal
    rate: 0.4
    exponent: 1.0
    delay: 0.0
    optimiser: adam
    method: penalty
    penalty: 8.0
    maximum: 1000.0
  batch: null
  minibatch: 32
  replay: 1.0
  memory: 256.0
  smoothing: 0.5
  check: 0.2
policy:
  name: mlp
  hidden:
  - 8
  activation: tanh
  module: null
  critic_module: null
  normalise: true
  accumulated: false
constraints: {}
steps: 4000
checkpoint_every: 400
seed: 0
start_from: null
device: cpu
code: null
