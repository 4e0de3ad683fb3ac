# SS2LD's VAE, on shards made with --spec hfo. docs/hfo.md gives the source of each setting.
model:
  name: hfo-vae
objective:
  name: vae
  loss: perceptual
  weights: timm/vgg16.tv_in1k
data:
  per_subject: 2500
train:
  steps: 50000
  batch_size: 512
  lr: 1e-3
  warmup_steps: 100
  weight_decay: 1e-5
  log_every: 50
  validate_every: 1000
  checkpoint_every: 1000
