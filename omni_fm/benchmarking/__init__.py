"""Compare models over tasks, adapters and seeds. ``run.py`` is the place to start reading.

A *cell* is one combination of these, and is run as one ordinary fine-tuning.
"""
