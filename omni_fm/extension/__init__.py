"""Write plugins for omni-fm: this package has the contract of each of the seven kinds.

==========  =============  ===========================================================
Kind        Contract       What it does
==========  =============  ===========================================================
source      ``Source``     Finds and opens the recordings of a corpus
encoder     ``Encoder``    Turns windows of signal into embeddings
objective   ``Objective``  Computes a training loss with an encoder
task        ``Task``       Labels the windows, and says what is scored
adapter     ``Adapter``    Fits an encoder to a task
baseline    ``Baseline``   Is a classical estimator that a model is compared with
detector    ``Detector``   Finds events by rules, without training
==========  =============  ===========================================================

A plugin package announces what it offers with ``hookimpl`` and ``Registration``.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that
registering a plugin does not import torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
