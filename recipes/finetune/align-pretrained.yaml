# Multi-space alignment around the pretrained encoder that --from gives, on shards of --spec trials.
# Name the target with data.target, and give it labels with data.target_labels.
extends: seizure-detection
adapter: msa
baselines: [line-length, features-lgbm]
data:
  split: transfer
  validation: 0
train:
  steps: 300
  batch_size: 32
  lr: 1e-3
  warmup_steps: 30
