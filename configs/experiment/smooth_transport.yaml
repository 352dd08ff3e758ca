# @package _global_
# With no predator, onto a target with no fine detail, at close to the least effort.
defaults:
  - override /task: transport
  - override /policy: potential
  - override /barrier: geofence

task:
  target: { shape: gaussian }
  predator: null

barrier:
  low: -20
  high: 20

cost:
  target:
    weight: 400.0
    bandwidths: [1.0, 4.0]

training:
  swarms: 2
