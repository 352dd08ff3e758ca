# @package _global_
# Learn how early the filter steps in, together with the policy.
barrier:
  alpha:
    _target_: mfcbf_torch.Learnable
    initial: 2.0
