# Several barriers at once, by name: barrier.clearance.radius=0.5.
defaults:
  - mmd_tracking@tracking
  - clearance@clearance
  - separation@separation
  - _self_

tracking:
  soft: true
