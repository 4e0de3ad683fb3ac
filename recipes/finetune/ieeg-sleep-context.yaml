# The sleep stage from a minute of all of a patient's intracranial channels, on --spec mni-atlas
# with window=4 and stride=2.
extends: ieeg-sleep-stage
task:
  unit: recording
adapter:
  name: context
  span: 60
  splice: 0
  # A patient has one label for each stage. Hidden layers, or training on many channels together,
  # would learn the patients. Scoring uses all channels.
  width: null
  max_channels: 3
  channel_dropout: 0.8
train:
  steps: 1600
  batch_size: 96
  lr: 6e-3
  warmup_steps: 40
  weight_decay: 0.05
