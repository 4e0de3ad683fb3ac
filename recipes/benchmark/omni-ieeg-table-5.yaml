# Omni-iEEG's Table 5: pathological channels and outcome, from segments and from event rates.
# Give --shards --spec omni-ieeg-segments. The events' two shard sets are named after their specs.
extends: omni-ieeg-table-12
models:
  timeconv-cnn: {tasks: channels}
  seeg-net: {tasks: channels}
  clap: {tasks: channels}
  pyhfo-resnet: {set: {model.name: pyhfo-resnet}, tasks: rates}
tasks:
  rates: {recipe: omni-channel-rate, shards: [omni-ieeg-waveforms, omni-ieeg-hfo]}
