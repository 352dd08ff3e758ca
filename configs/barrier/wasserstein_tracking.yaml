_target_: mfcbf_torch.WassersteinTracking
epsilon: 0.3
alpha: 2.0
blur: 0.5
"on": position
against: leader
soft: false
