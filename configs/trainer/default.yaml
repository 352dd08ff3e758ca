# Arguments of Lightning's Trainer.
max_steps: 200
accelerator: cpu
devices: 1
strategy: auto
precision: 32-true
gradient_clip_val: 1.0
log_every_n_steps: 1
