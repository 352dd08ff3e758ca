_target_: mfcbf_torch.MMDTracking
kernel:
  _target_: mfcbf_torch.GaussianKernel
  bandwidth: 1.0
epsilon: 0.1
alpha: 2.0
"on": state
against: leader
soft: false
