"""Divide labelled windows into training, validation and test sets.

``schemes.make_folds`` calls the function of the scheme that a recipe's ``data.split`` names. Each
returns *folds*, and a fold says itself how it is fitted and scored, so no caller asks which scheme
made it.
"""
