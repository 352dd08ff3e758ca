defaults:
  - unbounded
  - _self_

limits:
  _target_: mfcbf_torch.Ball
  radius: 4.0
