"""Use a trained model on new data: ``predict`` (start at ``run.py``) and ``embed``."""
