# Multi-space alignment's Table 3: dogs and human scalp EEG, with a few labels of the target.
extends: align-table-1
tasks:
  dogs-to-kaggle: null
  kaggle-to-dogs: null
  dogs-to-freiburg: null
  freiburg-to-dogs: null
adapters: [msa, within, combined, dan, jan, shot, dsan, mcc, at, nst, sp, rkd, pkt, cc]
sweep:
  data.target_labels: [0.05, 0.1, 0.15, 0.2]
