# @package _global_
# The paper's swarm avoidance, for mfcbf-eval. The parameters are ours.
defaults:
  - override /task: flyby

barrier:
  kernel:
    bandwidth: [1.0, 1.0, 1.0, 2.0, 2.0, 2.0]
  epsilon: 0.65
