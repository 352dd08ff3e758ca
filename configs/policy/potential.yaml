# The field as the gradient of a potential, for smooth targets.
defaults:
  - field

potential: true
wavelength: 12.0 # short waves have steep gradients, and at 3 the training can diverge
