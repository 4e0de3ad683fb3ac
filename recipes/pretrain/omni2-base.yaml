# omni2 for a GPU node. docs/omni2.md has the design. No run of this size has been finished.
model:
  name: omni2
objective:
  name: omni2
data:
  validation: 0.05
train:
  steps: 100000
  batch_size: 1024
  lr: 1e-3
  warmup_steps: 1000
  betas: [0.9, 0.98]
  clip: 1
  log_every: 50
  validate_every: 1000
  checkpoint_every: 1000
