"""Simulate cohorts for demos and tests.

The signals only look like EEG. They are not a physiological model, and a score on them says
nothing about real recordings.
"""
