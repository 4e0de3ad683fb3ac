"""Show what a model has learnt: its layers, its likeness to classic features, and its bands.

``run.py`` is the place to start reading.
"""
