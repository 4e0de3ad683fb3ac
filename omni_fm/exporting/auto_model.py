"""Wrap an omni-fm network as a model of the library transformers.

Load such a model with ``transformers.AutoModel.from_pretrained``, after ``import omni_fm``.
``omni_fm.exporting.auto_config`` registers the class there, and sets its ``config_class``.
"""

import json
from dataclasses import dataclass
from typing import Any

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.utils import ModelOutput

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.networks import Classifier
from omni_fm.inference.sources.array_checks import require_time_last, validated_windows
from omni_fm.inference.transform import Transform
from omni_fm.models.config import parse_config
from omni_fm.models.network import build_encoder, build_network, device_of, encoder_of, logits_of
from omni_fm.models.packages import require_plugins
from omni_fm.signals.resampling import same_sfreq

# A few windows are enough to notice input in volts, and checking all would be slow.
_CHECKED_WINDOWS = 8


@dataclass
class OmniFMOutput(ModelOutput):
    """The output of `OmniFMModel`.

    Attributes
    ----------
    loss : Tensor or None
        The cross-entropy, if labels were given.
    last_hidden_state : Tensor, shape (batch, n_tokens, dim)
        The encoder's tokens. If the encoder takes the channels of a window, or the pieces of a
        long window, one at a time, their tokens follow each other in order.
    pooler_output : Tensor, shape (batch, dim)
        The embeddings, as ``Model.embed`` returns them.
    logits : Tensor, shape (batch, n_classes), or None
        The logits, if the model is fine-tuned.
    """

    loss: Tensor | None = None
    last_hidden_state: Tensor | None = None
    pooler_output: Tensor | None = None
    logits: Tensor | None = None


class OmniFMModel(PreTrainedModel):
    """An encoder, with its classification head if it is fine-tuned.

    Unlike ``omni_fm.Model``, this module does not resample its input.

    Parameters
    ----------
    config : OmniFMConfig
        The config of the exported folder.
    """

    main_input_name = "input_values"

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        config_name = config.name_or_path or "The config"
        model_config = parse_config(json.dumps(config.omni_fm), config_name)
        require_plugins(model_config, config_name)
        self._omni_fm_config = model_config
        # transformers builds models on the meta device, and fills in only the tensors of the file.
        # Buffers that the file does not store would be lost. So build on the CPU, and keep those
        # buffers, which `from_pretrained` copies back after loading.
        build = build_network if model_config.classes else build_encoder
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            self.network = build(model_config)
        stored_tensors = self.state_dict()
        self._unstored_buffers = {
            name: buffer for name, buffer in self.named_buffers() if name not in stored_tensors
        }
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        """Do nothing, because the plugins have already initialised their layers."""

    @classmethod
    def from_pretrained(cls, path: Any, *args: Any, **kwargs: Any) -> Any:
        """Load a model as transformers does, but refuse missing or unexpected weights."""
        return_info = kwargs.pop("output_loading_info", False)
        model, info = super().from_pretrained(path, *args, output_loading_info=True, **kwargs)
        if wrong_keys := sorted({*info["missing_keys"], *info["unexpected_keys"]}):
            raise InputError(
                f"The weights in {path} do not fit its config ({listing(wrong_keys)}). Export the "
                "model again."
            )
        for name, buffer in model._unstored_buffers.items():
            model.get_buffer(name).copy_(buffer)
        return (model, info) if return_info else model

    def forward(
        self, input_values: Tensor, sfreq: float | None = None, labels: Tensor | None = None
    ) -> OmniFMOutput:
        """Embed a batch of windows, and classify them if the model is fine-tuned.

        Parameters
        ----------
        input_values : Tensor, shape (batch, n_times) or (batch, n_channels, n_times)
            Signal in µV.
        sfreq : float, optional
            Sampling rate in Hz. By default, ``config.sfreq``.
        labels : Tensor, shape (batch,), optional
            Class numbers, to compute the loss of a fine-tuned model.

        Returns
        -------
        OmniFMOutput
        """
        encoder = encoder_of(self.network)
        sfreq = float(sfreq or self.config.sfreq)
        signals = torch.as_tensor(input_values, device=device_of(self))
        if not torch.compiler.is_compiling():
            first_windows = signals[:_CHECKED_WINDOWS].detach().float().cpu().numpy()
            validated_windows(first_windows, sfreq, modality=None)  # called only for its checks
            require_time_last(tuple(signals.shape), self._omni_fm_config)
        if labels is not None and not self._omni_fm_config.classes:
            raise InputError(
                "This model has no classes, so it cannot take labels. Put a classification head "
                "on its pooler_output."
            )
        if signals.ndim == 2:
            signals = signals[:, None]
        # `encoder.needs` describes the input that the encoder accepts. Where omni-fm would resample
        # the windows for the encoder, this module cannot, so the sampling rate must already fit.
        if Transform(encoder.needs).resamples:
            self._require_trained_sfreq(sfreq)
        encoder.needs.check(signals.shape[1], signals.shape[2], sfreq)

        signals = signals.float()
        sfreqs = signals.new_full([len(signals)], sfreq)
        # A group is a channel, or a piece of a long window, that the encoder takes on its own.
        tokens, group_embeddings = encoder.in_groups(signals, sfreqs)
        embeddings = group_embeddings.mean(dim=1)
        logits = None
        loss = None
        if isinstance(self.network, Classifier):
            logits = logits_of(self.network, embeddings, signals, sfreqs)
            if labels is not None:
                loss = cross_entropy(logits, labels)
        return OmniFMOutput(
            loss=loss,
            last_hidden_state=rearrange(tokens, "batch group token dim -> batch (group token) dim"),
            pooler_output=embeddings,
            logits=logits,
        )

    def _require_trained_sfreq(self, sfreq: float) -> None:
        trained_sfreqs = sorted({settings.sfreq for settings in self._omni_fm_config.preprocessing})
        if not any(same_sfreq(sfreq, trained) for trained in trained_sfreqs):
            sfreqs_text = listing(f"{trained:g} Hz" for trained in trained_sfreqs)
            raise InputError(
                f"The model was trained at {sfreqs_text}, but the windows are at {sfreq:g} Hz. "
                "Resample them, or use omni_fm.load_model, which resamples for you."
            )
