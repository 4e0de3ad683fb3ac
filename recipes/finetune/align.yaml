# The same around an untrained EEGNet, as in the paper. It keeps the aligned windows' amplitude.
extends: align-pretrained
model:
  name: eegnet
  microvolts: 30
train:
  lr: 3e-3
