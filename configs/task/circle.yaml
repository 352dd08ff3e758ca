# @package _global_
defaults:
  - override /dynamics: double_integrator
  - override /barrier: separation

task:
  _target_: mfcbf_train.CircleTask
  num_agents: 64
  duration: 8.0
  dt: 0.2
  arrival_radius: 0.3
  starts: null

training:
  swarms: 2
