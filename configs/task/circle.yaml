# @package _global_
defaults:
  - override /cost: crowded
  - override /dynamics: double_integrator
  - override /barrier: separation
  - override /policy: guided_mlp

task:
  _target_: mfcbf_train.CircleTask
  num_agents: 64
  duration: 25.0
  dt: 0.5
  arrival_radius: 0.3
  starts: null

training:
  swarms: 2
  lr: 0.003
  decay_steps: 60
  clip_agents: 2.0
  clip_growth: 1.1

trainer:
  max_steps: 60
