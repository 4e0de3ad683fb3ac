# Multi-space alignment's Figure 2c: λ is `distillation` and β is `adaptation`.
# It takes the shard sets of align-ablation.
models:
  eegnet: {}
tasks:
  dogs-to-patients: {recipe: align, set: {data.target: "*patient*"}}
  patients-to-dogs: {recipe: align, set: {data.target: "*dog*"}}
adapters: [msa]
sweep:
  adapter.distillation: [0.01, 0.1, 1, 10]
  adapter.adaptation: [0.01, 0.1, 1, 10]
