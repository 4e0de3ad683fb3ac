"""What a plugin imports: the hook marker, registrations and the contracts of the seven kinds.

The names are listed in ``__init__.pyi``. Each is imported on first use, so that registering a
plugin does not import torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
