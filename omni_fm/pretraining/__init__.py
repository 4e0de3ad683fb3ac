"""Pretrain an encoder without labels. ``run.py`` is the place to start reading."""
