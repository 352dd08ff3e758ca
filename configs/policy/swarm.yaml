_target_: mfcbf_train.SwarmPolicy
width: 64
depth: 2
length: 2.0
guided: false
