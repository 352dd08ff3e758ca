# @package _global_
defaults:
  - override /dynamics: double_integrator
  - override /barrier: mmd_tracking

task:
  _target_: mfcbf_train.LeaderTask
  num_agents: 50
  duration: 6.0
  dt: 0.15
  arrival_radius: 0.6
  starts: null
