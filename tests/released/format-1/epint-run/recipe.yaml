seed: 0
model:
  name: epint
  preset: tiny
  dropout: 0.0
  width: 8
  layers: 1
  heads: 2
  feedforward: 8
  patch: 16
  microvolts: null
  positions: rotary
  norm: token
objective:
  name: masked-vq
  mask_ratio: 0.3
  mask: noise
  mask_noise: 0.1
  codebooks: 1
  codebook_size: 8
  loss: codes
  projection: frequency
  code_length: null
  decoder: patch
data:
  modality: null
  datasets: []
  subjects: []
  exclude_subjects: []
  split: train
  validation: 0.1
  share: 1.0
  per_subject: null
  weights: []
  exclude_tasks: []
train:
  steps: 8
  batch_size: 8
  accumulation: 1
  lr: 0.01
  warmup_steps: 2
  weight_decay: 0.05
  betas:
  - 0.9
  - 0.999
  clip: 5.0
  precision: fp32
  validate_every: 100
  validation_windows: 1024
  backend: auto
  zero_stage: null
  offload: none
  deepspeed_config: null
  compile: false
  activation_checkpointing: false
  tf32: true
  checkpoint_every: 4
  checkpoints_kept: 3
  log_every: 1
  tensorboard: false
provenance:
  command: pretrain
  shards:
  - shards
  digests:
    the shard sets: sha256:b54aec69f056eb19
    the split of the subjects: sha256:f35e635e99b00f7c
  versions:
    omni-fm: 0.1.0
    python: 3.11.7
    torch: 2.14.1
    numpy: 2.4.6
