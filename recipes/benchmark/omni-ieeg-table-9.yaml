# Omni-iEEG's Table 9: Table 4's best model, with one centre left out at a time.
extends: omni-ieeg-table-4
models: {lstm-attention: null, patchtst: null, timesnet: null}
set:
  data.split: leave-corpus-out
sweep:
  data.fold: [openieeg, zurich, hup, sourcesink]
