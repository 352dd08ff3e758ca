_target_: mfcbf_train.StraightPolicy
gain: 2.5
spare: 0.2
