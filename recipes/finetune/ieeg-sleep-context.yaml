# The sleep stage from a minute of all of a patient's intracranial channels, on --spec mni-atlas
# with window=4 and stride=2. A patient has one label for each stage, which is too few for hidden
# layers.
extends: ieeg-sleep-stage
task:
  unit: recording
adapter:
  name: context
  span: 60
  width: null
  splice: 0
  channel_dropout: 0.8
  max_channels: 24
train:
  steps: 400
  batch_size: 32
  lr: 5e-4
  warmup_steps: 40
  weight_decay: 0.05
