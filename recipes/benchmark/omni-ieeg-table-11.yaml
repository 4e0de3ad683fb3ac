# Omni-iEEG's Table 11: the length of a segment. Give --shards --spec omni-ieeg-segments, and make
# the other two shard sets with window=30 and window=120 as well.
extends: omni-ieeg-table-12
models: {seeg-net: null, clap: null}
tasks:
  channels: null
  30-seconds: {recipe: omni-channel, shards: omni-ieeg-30}
  1-minute: omni-channel
  2-minutes: {recipe: omni-channel, shards: omni-ieeg-120}
