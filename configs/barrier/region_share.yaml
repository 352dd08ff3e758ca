_target_: mfcbf_torch.FunctionBarrier
fn:
  _target_: mfcbf_train.RegionShare
  centre: [0.0, 0.0]
  radius: 0.8
  cap: 0.3
alpha: 2.0
soft: false
