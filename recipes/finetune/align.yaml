# Multi-space alignment around an untrained EEGNet that keeps the aligned windows' amplitude.
extends: align-pretrained
model:
  name: eegnet
  microvolts: 30
train:
  lr: 3e-3
