problem:
  name: gymnasium
  kwargs: {}
  id: FrozenLake-v1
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
  name: fixed
  rule: stored_code:down
policy:
  name: linear
  initial: 0.0
  box:
  - -30.0
  - 30.0
  offset: 0.0
  accumulated: false
constraints: {}
steps: 400000
checkpoint_every: 40000
seed: 0
start_from: null
device: cpu
code: /tmp/stored-project
