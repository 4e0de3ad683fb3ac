"""The one path from any input to a model's output. Every command that runs a model uses it.

1. A source (``sources/``) reads batches of windows from a shard set, a recording or an array.
2. The transform (``transform.py``) makes them fit the model: channel order, sampling rate,
   calibration, and then context.
3. The runner (``runner.py``) passes them through the network.

``mismatches.py`` says how an input differs from what the model was trained on, and ``model.py``
is the public face of all this.
"""
