# kaggle-seizure, with a small untrained EpiNT that has short patches and keeps the amplitude.
extends: kaggle-seizure
model:
  name: epint
  width: 64
  layers: 2
  heads: 4
  patch: 32
  dropout: 0
  microvolts: 30
adapter: scratch
train:
  steps: 500
  lr: 1e-3
  warmup_steps: 50
