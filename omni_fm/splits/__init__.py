"""Divide labelled windows into training, validation and test sets.

A *fold* is one such division, and a *scheme* is a way to make folds, such as k-fold
cross-validation. Start reading at ``schemes.make_folds``, which runs the scheme that the setting
``data.split`` names. A ``Fold`` object knows which windows may be used for fitting and how its test
set is scored, so other code never needs to know which scheme made it.
"""
