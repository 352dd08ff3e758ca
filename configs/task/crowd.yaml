# @package _global_
defaults:
  - override /dynamics: double_integrator
  - override /barrier: clearance
  - override /policy: swarm

task:
  _target_: mfcbf_train.CrowdTask
  num_agents: 30
  duration: 10.0
  dt: 0.2
  arrival_radius: 0.5
  starts: null
  tracks: null
  seconds_per_frame: 0.04
  disturbance: 0.3

training:
  swarms: 4
