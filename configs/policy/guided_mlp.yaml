defaults:
  - mlp
  - _self_

length: 4.0
guided: true
