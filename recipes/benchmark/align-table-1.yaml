# Multi-space alignment's Table 1: no label of the target, and all of its signal.
# Give --shards the four corpora, made with the specs kaggle-trials, freiburg-trials, chsz-trials
# and helsinki-trials.
models:
  eegnet: {}
tasks:
  dogs-to-kaggle: {recipe: align, set: {data.subjects: [kaggle/Dog_*, kaggle/Patient_*], data.target: kaggle/Patient_*}}
  dogs-to-freiburg: {recipe: align, set: {data.subjects: [kaggle/Dog_*, freiburg/*], data.target: freiburg/*}}
  dogs-to-chsz: {recipe: align, set: {data.subjects: [kaggle/Dog_*, chsz/*], data.target: chsz/*}}
  dogs-to-nicu: {recipe: align, set: {data.subjects: [kaggle/Dog_*, helsinki/*], data.target: helsinki/*}}
  kaggle-to-dogs: {recipe: align, set: {data.subjects: [kaggle/Patient_*, kaggle/Dog_*], data.target: kaggle/Dog_*}}
  freiburg-to-dogs: {recipe: align, set: {data.subjects: [freiburg/*, kaggle/Dog_*], data.target: kaggle/Dog_*}}
  chsz-to-dogs: {recipe: align, set: {data.subjects: [chsz/*, kaggle/Dog_*], data.target: kaggle/Dog_*}}
  nicu-to-dogs: {recipe: align, set: {data.subjects: [helsinki/*, kaggle/Dog_*], data.target: kaggle/Dog_*}}
adapters: [msa, source-only, dan, jan, shot, dsan, mcc, at, nst, sp, rkd, pkt, cc]
set:
  adapter.channels: fewest
  adapter.target_weight: 0
  data.transductive: true
  data.target_signal: 0
  train.steps: 5000
  train.lr: 1e-3
