_target_: mfcbf_train.FieldPolicy
waves: 32
wavelength: 3.0
width: 64
depth: 2
length: 2.0
potential: false # see policy=potential
