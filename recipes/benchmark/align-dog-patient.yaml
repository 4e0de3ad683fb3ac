# From Dog_1 to Patient_8 of --spec kaggle-trials, without labels and as in the paper.
models:
  eegnet: {}
tasks: [align]
adapters: [msa, source-only]
set:
  data.subjects: [Dog_1, Patient_8]
  data.target: Patient_8
  data.transductive: true
  data.target_signal: 0
