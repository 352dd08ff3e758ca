_target_: mfcbf_torch.Geofence
low: [-4.0, -1.0]
high: [3.2, 1.0]
alpha: 5.0
soft: false
