# The field as the gradient of a potential, for smooth targets.
defaults:
  - field

potential: true
# Short waves have steep gradients. They strand some agents, and at 3 the training can diverge.
wavelength: 60.0
waves: 4
depth: 1
