"""Register omni-fm's exported models with ``AutoConfig`` and ``AutoModel`` of transformers.

``omni_fm.import_hook`` imports this module while transformers itself is still being imported. The
config class can be registered at that time, but the model class cannot, because its base class
may not exist yet. ``AutoModel`` always builds a config before it looks for the model class, so the
model class is registered when the first config is built.
"""

from functools import cache
from typing import Any

from transformers.configuration_utils import PreTrainedConfig
from transformers.models.auto.configuration_auto import AutoConfig


class OmniFMConfig(PreTrainedConfig):
    """The ``config.json`` of a model that was exported for transformers.

    Parameters
    ----------
    omni_fm : dict
        The config of the model folder that was exported.
    sfreq : float
        The sampling rate in Hz that the model assumes when it is called without one.
    hidden_size : int
        The number of values in an embedding.
    **kwargs
        Passed on to ``PreTrainedConfig``.
    """

    model_type = "omni-fm"

    def __init__(
        self,
        omni_fm: dict[str, Any] | None = None,
        sfreq: float | None = None,
        hidden_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        self.omni_fm = omni_fm
        self.sfreq = sfreq
        self.hidden_size = hidden_size
        super().__init__(**kwargs)
        _register_model_class()


@cache  # once is enough
def _register_model_class() -> None:
    from transformers import AutoModel

    from omni_fm.exporting.auto_model import OmniFMModel

    OmniFMModel.config_class = OmniFMConfig
    AutoModel.register(OmniFMConfig, OmniFMModel, exist_ok=True)


AutoConfig.register(OmniFMConfig.model_type, OmniFMConfig, exist_ok=True)
