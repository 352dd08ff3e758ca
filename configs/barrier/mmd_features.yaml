_target_: mfcbf_torch.MMDAvoidance
kernel:
  _target_: mfcbf_torch.RandomFeatures
  kernel:
    _target_: mfcbf_torch.GaussianKernel
    bandwidth: 1.0
  num_features: 512
  seed: 0
epsilon: 0.65
alpha: 2.0
"on": position
against: obstacle
soft: false
