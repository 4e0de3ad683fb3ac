"""A model as transformers holds it. Importing this registers it with ``AutoModel``."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from transformers import AutoModel, PreTrainedModel
from transformers.utils import ModelOutput

from omni_fm.exporting.auto_config import OmniFMConfig
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.networks import Classifier
from omni_fm.models.config import CONFIG, WEIGHTS, ModelConfig, parse_config
from omni_fm.models.given import checked, require_time_last
from omni_fm.models.network import build_encoder, build_network, device_of, encoder_of, logits_of
from omni_fm.models.packages import require_plugins
from omni_fm.models.weights import write_tensors
from omni_fm.signals.resampling import same_rate
from omni_fm.storage import write_text


@dataclass
class OmniFMOutput(ModelOutput):
    loss: Tensor | None = None  # the cross-entropy, if labels are given
    last_hidden_state: Tensor | None = None  # the tokens of all channels and pieces, in order
    pooler_output: Tensor | None = None  # what Model.embed returns
    logits: Tensor | None = None  # of a fine-tuned model


class OmniFMModel(PreTrainedModel):
    config_class = OmniFMConfig
    main_input_name = "input_values"

    def __init__(self, config: OmniFMConfig) -> None:
        super().__init__(config)
        where = config.name_or_path or "The config"
        self._own = own = parse_config(json.dumps(config.omni_fm), where)
        require_plugins(own, where)
        # transformers builds on no device, and then leaves empty whatever its file does not hold.
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            self.network = build_network(own) if own.classes else build_encoder(own)
        stored = self.state_dict()
        self._computed = {key: own for key, own in self.named_buffers() if key not in stored}
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        """The plugins have initialised their own layers."""

    @classmethod
    def from_pretrained(cls, path: Any, *arguments: Any, **options: Any) -> Any:
        """Load strictly, as a model folder is."""
        asked = options.pop("output_loading_info", False)
        model, info = super().from_pretrained(path, *arguments, output_loading_info=True, **options)
        if wrong := sorted({*info["missing_keys"], *info["unexpected_keys"]}):
            raise InputError(
                f"The weights in {path} do not fit its config ({listing(wrong)}). Export it again."
            )
        for key, value in model._computed.items():
            model.get_buffer(key).copy_(value)
        return (model, info) if asked else model

    def forward(
        self, input_values: Tensor, sfreq: float | None = None, labels: Tensor | None = None
    ) -> OmniFMOutput:
        """Take (batch, time) or (batch, channels, time) in µV, by default at ``config.sfreq``."""
        encoder, rate = encoder_of(self.network), float(sfreq or self.config.sfreq)
        signals = torch.as_tensor(input_values, device=device_of(self))
        if not torch.compiler.is_compiling():  # a few windows show volts, or swapped axes
            checked(signals[:8].detach().float().cpu().numpy(), rate, None)
            require_time_last(tuple(signals.shape), self._own)
        if labels is not None and not self._own.classes:
            raise InputError("This model has no classes. Put a head on its pooler_output.")
        signals = signals[:, None] if signals.ndim == 2 else signals
        known = sorted({own.sfreq for own in self._own.preprocessing})
        if not (encoder.needs.any_sfreq or any(same_rate(rate, own) for own in known)):
            raise InputError(
                f"The model knows {listing(f'{own:g} Hz' for own in known)}, and the windows are "
                f"at {rate:g} Hz. Resample them, or use omni_fm.load_model, which does."
            )
        encoder.needs.check(signals.shape[1], signals.shape[2], rate)
        signals = signals.float()
        rates = signals.new_full([len(signals)], rate)
        tokens, embeddings = encoder.in_groups(signals, rates)
        pooled, logits = embeddings.mean(dim=1), None
        if isinstance(self.network, Classifier):
            logits = logits_of(self.network, pooled, signals, rates)
        return OmniFMOutput(
            loss=None if labels is None or logits is None else cross_entropy(logits, labels),
            last_hidden_state=rearrange(tokens, "b g n d -> b (g n) d"),
            pooler_output=pooled,
            logits=logits,
        )


AutoModel.register(OmniFMConfig, OmniFMModel, exist_ok=True)


def write_folder(folder: Path, config: ModelConfig, network: nn.Module, sfreq: float) -> None:
    """A pretrained model goes without its objective, and any model without its baselines."""
    encoder = encoder_of(network)
    kept = network if config.classes else encoder
    plugins = [own for own in config.plugins if own.kind in ("encoder", "adapter")]
    config = config.model_copy(update={"objective": None, "baselines": [], "plugins": plugins})
    labels = {"id2label": dict(enumerate(config.classes))} if config.classes else {}
    own = OmniFMConfig(config.model_dump(mode="json"), sfreq, encoder.dim, **labels)
    own.architectures = [OmniFMModel.__name__]
    write_tensors(folder / WEIGHTS, kept.state_dict(prefix="network."))
    write_text(folder / CONFIG, own.to_json_string())
