# The recommended start: an omni2 that trains in minutes on a CPU.
extends: omni2-base
model:
  preset: tiny
train:
  steps: 2000
  batch_size: 96
  lr: 3e-3
  warmup_steps: 50
  log_every: 10
  validate_every: 500
  validation_windows: 480
  checkpoint_every: 500
