"""Pretrain and fine-tune foundation models on epilepsy EEG and intracranial EEG.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that
``import omni_fm`` does not import torch.
"""

import lazy_loader

from omni_fm import import_hook as _import_hook

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_import_hook.install()
