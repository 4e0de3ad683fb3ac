"""Train a network: the training loop, with its batches, backends, checkpoints and ranks.

Start reading at ``loop.py``. Pretraining and fine-tuning both use that loop.
"""
