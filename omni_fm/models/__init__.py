"""The model folder: its config, weights, card and baselines, on disk and on the Hub.

Running a model on signals is the job of ``omni_fm.inference``.
"""
