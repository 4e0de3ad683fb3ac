# A seizure detector for new patients, on --spec seizure-detector and --from an omni2 model.
# Add seizure-free corpora with data.background, and test on one with data.left_out.
task:
  name: seizure-detection
  unit: moment
adapter:
  name: context
  top_channels: 3
  artefacts: 0.2
  augment:
    gain: 0.4
    interference: 0.5
    hum: 0
    notch: 0
events:
  false_alarms: 1
  # A few hours of validation cannot show what these two are worth at another hospital.
  top_channels: 3
  smoothing: 8
train:
  steps: 400
  batch_size: 48
  lr: 8e-3
  warmup_steps: 60
  weight_decay: 0.05
  validate_every: 400  # the loss on a few patients is too noisy to choose an earlier step
