_target_: mfcbf_torch.Separation
distance: 0.1
alpha: 5.0
soft: false
