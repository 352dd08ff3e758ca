defaults:
  - default
  - _self_

congestion:
  weight: 4.0
