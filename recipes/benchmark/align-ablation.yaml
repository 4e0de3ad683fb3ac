# Multi-space alignment's Figure 2a and 2b: the three spaces, one by one.
# Give --shards the Kaggle corpus (--spec kaggle-trials), or the simulated species (--spec trials).
models:
  all-spaces: {}
  no-alignment: {set: {adapter.euclidean: false}, adapters: [source-only]}
  fewest-channels: {set: {adapter.channels: fewest}, adapters: [source-only]}
  euclidean: {adapters: [source-only]}
  input: {set: {adapter.adaptation: 0, adapter.distillation: 0}}
  input-and-feature: {set: {adapter.distillation: 0}}
  input-and-output: {set: {adapter.adaptation: 0}}
tasks:
  dogs-to-patients: {recipe: align, set: {data.target: "*patient*"}}
  patients-to-dogs: {recipe: align, set: {data.target: "*dog*"}}
adapters: [msa]
