"""Compute how much each class counts in an adapter's loss.

An adapter fits an encoder to a classification task. ``data.balanced`` is a setting of the run's
recipe (its YAML file), which asks that all classes count equally.
"""

import numpy as np

from omni_fm.extension import Fitting, InputError, unknown
from omni_fm_adapters import WeightOptions


def class_weights(options: WeightOptions, fitting: Fitting, uses_sampler: bool) -> np.ndarray:
    """Return the factor on the loss of each class.

    The factors start from ``options.class_weights``. If the classes must be balanced in the loss,
    each factor is also divided by the size of its class, relative to the mean class size.

    Parameters
    ----------
    options : WeightOptions
    fitting : Fitting
        Provides the class names, the training labels, and the recipe's ``data.balanced``.
    uses_sampler : bool
        True if the adapter trains on batches from the training loop. With ``data.balanced``, those
        batches are already balanced. An adapter that fits all windows at once passes False, and
        ``data.balanced`` then balances the loss.

    Returns
    -------
    ndarray, shape (n_classes,)
        In the order of ``fitting.classes``.
    """
    for name in options.class_weights:
        if name not in fitting.classes:
            raise InputError(f"adapter.class_weights: {unknown('class', name, fitting.classes)}")
    weights = np.array([options.class_weights.get(name, 1.0) for name in fitting.classes])
    if uses_sampler and fitting.balanced and options.balance_loss:
        raise InputError(
            "adapter.balance_loss would favour rare classes twice, since data.balanced already "
            "draws them more often. Set data.balanced=false."
        )
    if options.balance_loss or (fitting.balanced and not uses_sampler):
        class_sizes = np.bincount(np.asarray(fitting.train.targets), minlength=len(weights))
        weights *= class_sizes.mean() / class_sizes
    return weights
