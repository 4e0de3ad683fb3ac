# What `omni-fm demo` runs. The first adapter is also given an untrained encoder.
cohort:
  seed: 0
pretrain: epint-tiny
finetune: simulated-state
adapters: [linear-probe, last-layer, full]
