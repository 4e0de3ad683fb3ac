# Omni-iEEG's three models of segments on its pathological channels, which the other tables of
# segments extend. It is Table 12 if --shards is made with --spec omni-ieeg-segments sfreq=500.
models:
  timeconv-cnn: {set: {model.name: timeconv-cnn}}
  seeg-net: {set: {model.name: seeg-net}}
  clap: {set: {model.name: clap}, adapters: [full]}
tasks:
  channels: omni-channel
adapters: [scratch]
set:
  train: {steps: 15000, validate_every: 1500, weight_decay: 0}
