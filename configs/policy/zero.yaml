_target_: mfcbf_train.ZeroPolicy
