# @package _global_
# Away from the predator, and nowhere too dense: barrier.density.limit=0.5.
defaults:
  - predator@barrier
  - density_cap@barrier.density
  - _self_

barrier:
  density:
    limit: 0.45

# A policy that leans on the cap makes a jam, which is slow to solve and has wild gradients. This
# teaches it to keep below the cap by itself. Weights from 300 to 3,000 do about equally well.
training:
  correction_penalty: 1000.0
