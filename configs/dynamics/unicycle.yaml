_target_: mfcbf_torch.Unicycle
