"""Show what a model has learnt, for ``omni-fm explain``. Start reading at ``run.py``.

The measures are the outputs of the layers, the similarity of the embeddings to classic EEG
features, the importance of frequency bands, and how the embeddings cluster.
"""
