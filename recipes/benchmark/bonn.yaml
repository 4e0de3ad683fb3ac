# The adapters on Bonn, each seed with a pretraining of its own.
models:
  epint-tiny:
    pretrain: epint-tiny
  untrained:
    set: {model: {name: epint, preset: tiny}}
    adapters: [linear-probe]
tasks: [bonn-5class]
adapters: [linear-probe, svm, last-layer, lora, full, scratch]
