# @package _global_
defaults:
  - override /dynamics: double_integrator
  - override /barrier: separation

task:
  _target_: mfcbf_train.FormationTask
  num_agents: 32
  duration: 6.0
  dt: 0.15
  arrival_radius: 0.25
  starts: null
  formation: null
