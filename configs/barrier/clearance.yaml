_target_: mfcbf_torch.Clearance
radius: 0.4
alpha: 5.0
against: obstacle
soft: false
