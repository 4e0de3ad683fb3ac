# A starting point for your own task. Name it on the command line, as in
#   task.name=column task.column=soz    or    task.name=event task.labels=seizure
adapter: linear-probe
train:
  steps: 1000
  batch_size: 64
  lr: 1e-4
  warmup_steps: 100
