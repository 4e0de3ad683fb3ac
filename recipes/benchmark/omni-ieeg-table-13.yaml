# Omni-iEEG's Table 13: EEGNet and handcrafted features beside the models of segments.
# Give --shards --spec omni-ieeg-segments.
extends: omni-ieeg-table-12
models:
  eegnet: {set: {model.name: eegnet}}
set:
  baselines: [features-lgbm, features-mlp]
