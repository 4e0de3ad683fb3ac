# From human iEEG of one channel (--spec bonn-trials) to a dog's 16 (--spec kaggle-trials).
# Every share of labels has the same test clips. `within` has no cell without labels.
models:
  eegnet: {tasks: unsupervised, adapters: [msa, source-only]}
  with-labels: {tasks: [labels-5, labels-10, labels-15, labels-20]}
tasks:
  unsupervised: align
  labels-5: {recipe: align, set: {data.target_labels: 0.05}}
  labels-10: {recipe: align, set: {data.target_labels: 0.1}}
  labels-15: {recipe: align, set: {data.target_labels: 0.15}}
  labels-20: {recipe: align, set: {data.target_labels: 0.2}}
adapters: [msa, combined, within]
set:
  data.subjects: [bonn/*, Dog_1]
  data.target: Dog_1
