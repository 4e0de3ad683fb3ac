# The five sets of the Bonn corpus, on shards made with `--spec bonn`.
# The protocol fits on every record outside the test set, so none is kept back.
task:
  name: column
  column: set
  classes: [A, B, C, D, E]
adapter: linear-probe
data:
  validation: 0
# The linear probe does not use the training loop; the other adapters do.
train:
  steps: 500
  batch_size: 64
  lr: 1e-3
  warmup_steps: 50
