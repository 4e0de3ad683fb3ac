# omni at the size of epint-base. docs/omni.md has the design. No run of this size has been finished.
model:
  name: omni
objective:
  name: omni
data:
  validation: 0.05
train:
  steps: 120000
  batch_size: 1024
  lr: 3e-4
  warmup_steps: 1000
  log_every: 50
  validate_every: 1000
  checkpoint_every: 1000
