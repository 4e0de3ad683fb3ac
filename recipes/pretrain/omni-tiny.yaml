# A small omni that trains in about a minute on a CPU.
extends: omni-base
model:
  preset: tiny
data:
  validation: 0.1
train:
  steps: 1500
  batch_size: 64
  lr: 2e-3
  warmup_steps: 40
  log_every: 10
  validate_every: 250
  validation_windows: 512
  checkpoint_every: 250
