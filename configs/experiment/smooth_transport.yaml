# @package _global_
# A transport onto a target with no fine detail, such as a Gaussian, at close to the least effort.
defaults:
  - override /task: transport
  - override /policy: potential

task:
  target: { shape: gaussian }

cost:
  target:
    weight: 400.0
    bandwidths: [1.0, 4.0]

training:
  swarms: 2
