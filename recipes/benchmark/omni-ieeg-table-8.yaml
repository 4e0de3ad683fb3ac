# Omni-iEEG's Table 8: anatomy, ictal time and sleep. Give --shards --spec omni-ieeg-segments.
extends: omni-ieeg-table-12
tasks:
  channels: null
  anatomy-5: omni-anatomy-5
  anatomy-12: omni-anatomy-12
  ictal: omni-ictal
  sleep: omni-sleep
metric: macro_f1
