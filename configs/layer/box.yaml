defaults:
  - unbounded
  - _self_

limits:
  _target_: mfcbf_torch.Box
  low: -4.0
  high: 4.0
