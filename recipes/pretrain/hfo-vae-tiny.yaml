# A small VAE that trains in minutes on a CPU. It uses the pixel loss, and so needs no VGG16.
extends: hfo-vae-base
model:
  preset: tiny
objective:
  loss: pixels
  weights: null
  beta_lr: 1e-3
train:
  steps: 1000
  batch_size: 32
  lr: 2e-3
  warmup_steps: 50
  log_every: 10
  validate_every: 100
  validation_windows: 512
  checkpoint_every: 250
