# @package _global_
defaults:
  - override /dynamics: double_integrator
  - override /barrier: mmd_avoidance
  - override /layer: unbounded
  - override /policy: zero

# The paper gives no parameters. These are ours, chosen so that the filter has work to do.
task:
  _target_: mfcbf_train.FlybyTask
  num_agents: 200
  duration: 6.0
  dt: 0.05
  spread: 0.4
  origin: [-2.5, 0.1, 0.1]
  velocity: [0.6, 0.0, 0.0]
  starts: null

dynamics:
  dim: 3

barrier:
  "on": state
  against: red

evaluation:
  swarms: 4
