# Wake, sleep or seizure, on a cohort from omni_fm.simulate.
task:
  name: event
  labels: [wake, sleep, seizure]
  background: null
adapter: linear-probe
train:
  steps: 300
  batch_size: 64
  lr: 1e-3
  warmup_steps: 30
  validate_every: 50
  validation_windows: 1024
