"""The one path from any input to a model's output. Every command that runs a model uses it.

1. A source (``sources/``) reads batches of windows from stored shards, a recording or an array.
2. The transform (``transform.py``) makes them fit the model. It orders the channels and resamples.
   For some models it also adapts to the subject, or adds statistics of the whole channel.
3. The runner (``runner.py``) passes them through the network.

``mismatches.py`` says how an input differs from what the model was trained on, and ``model.py`` has
the public class ``Model``.
"""
