_target_: mfcbf_torch.WassersteinAvoidance
epsilon: 0.8
alpha: 2.0
blur: 0.5
"on": position
against: obstacle
soft: false
