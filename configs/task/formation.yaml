# @package _global_
defaults:
  - override /dynamics: double_integrator
  - override /barrier: separation
  - override /policy: guided_mlp

task:
  _target_: mfcbf_train.FormationTask
  num_agents: 32
  duration: 6.0
  dt: 0.15
  arrival_radius: 0.25
  starts: null
  formation: null

training:
  swarms: 4
  lr: 0.005
  decay_steps: 60
  clip_agents: 2.0

trainer:
  max_steps: 60
