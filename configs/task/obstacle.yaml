# @package _global_
task:
  _target_: mfcbf_train.ObstacleTask
  num_agents: 50
  duration: 4.0
  dt: 0.1
  arrival_radius: 0.6
  starts: null
