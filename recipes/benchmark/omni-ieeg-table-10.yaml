# Omni-iEEG's Table 10: pathological channels with one centre left out, at a threshold of 0.5.
# Give --shards --spec omni-ieeg-segments.
extends: omni-ieeg-table-12
set:
  data.split: leave-corpus-out
  threshold: 0.5
sweep:
  data.fold: [openieeg, sourcesink]
