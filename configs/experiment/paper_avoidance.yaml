# @package _global_
# The paper's swarm avoidance, for mfcbf-eval. The parameters are ours.
defaults:
  - override /task: flyby

barrier:
  epsilon: 0.5
