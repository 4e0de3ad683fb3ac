# SS2LD's protocol: five folds of subjects, each with a VAE of its own.
extends: ss2ld
pretraining:
  recipe: hfo-vae-base
data:
  split: k-fold
