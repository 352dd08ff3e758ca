_target_: mfcbf_torch.SingleIntegrator
dim: 2
