# Omni-iEEG's Table 4: three classes of HFO candidates. Give --shards --spec omni-ieeg-waveforms.
models:
  pyhfo-resnet: {set: {model.name: pyhfo-resnet}}
  lstm-attention: {set: {model.name: lstm-attention}}
  patchtst: {set: {model: {name: patchtst, class_token: true, crop: 0.57, patch: 10}}}
  timesnet: {set: {model.name: timesnet}}
tasks: [omni-hfo]
adapters: [scratch]
set:
  train: {steps: 15000, validate_every: 750, weight_decay: 0}
metric: macro_f1
