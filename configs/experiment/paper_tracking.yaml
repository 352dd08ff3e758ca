# @package _global_
# The paper's swarm tracking, for mfcbf-eval. The parameters are ours.
defaults:
  - override /barrier: mmd_tracking
  - override /task: flyby

task:
  origin: [0.0, 0.0, 0.0]
  velocity: [0.5, 0.2, 0.1]

barrier:
  epsilon: 0.25
