_target_: mfcbf_train.StraightPolicy
spare: 0.2
