effort:
  _target_: mfcbf_train.Effort
  weight: 0.5
target:
  _target_: mfcbf_train.TargetDistance
  running: 0.0
  terminal: 5.0
congestion:
  _target_: mfcbf_train.Congestion
  weight: 0.5
  bandwidth: 0.3
