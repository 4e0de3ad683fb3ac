"""Fit a model to a task, and score it. ``run.py`` is the place to start reading.

``evaluate.py`` scores a finished model on other data, with the same code.
"""
