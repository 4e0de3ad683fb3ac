# A seizure detector for new patients, on --spec seizure-detector and --from an omni2 model.
# Add seizure-free corpora with data.background, and test on one with data.left_out.
task:
  name: seizure-detection
  unit: moment
adapter:
  name: context
  top_channels: 3
  augment:
    gain: 0.4
    interference: 0.5
    hum: 0
    notch: 0
events:
  false_alarms: 1
  top_channels: 3  # as in training; a mean of all channels would dilute a focal seizure
train:
  steps: 800
  batch_size: 48
  lr: 3e-3
  warmup_steps: 60
  weight_decay: 0.05
  validate_every: 200
