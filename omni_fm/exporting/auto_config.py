"""The config of a folder for transformers. Importing this registers it with ``AutoConfig``."""

import importlib
from typing import Any

from transformers.configuration_utils import PreTrainedConfig
from transformers.models.auto.configuration_auto import AutoConfig


class OmniFMConfig(PreTrainedConfig):
    """``omni_fm`` is the model folder's own config, and ``sfreq`` the rate that is assumed."""

    model_type = "omni-fm"

    def __init__(
        self,
        omni_fm: dict[str, Any] | None = None,
        sfreq: float | None = None,
        hidden_size: int | None = None,
        **others: Any,
    ) -> None:
        self.omni_fm, self.sfreq, self.hidden_size = omni_fm, sfreq, hidden_size
        super().__init__(**others)
        # This module is imported while transformers is, which is too early for the model's class.
        importlib.import_module("omni_fm.exporting.auto_model")


AutoConfig.register(OmniFMConfig.model_type, OmniFMConfig, exist_ok=True)
