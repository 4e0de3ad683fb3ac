"""The contracts of encoders and objectives, and the classifier that adapters start from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import torch
from einops import rearrange, repeat
from torch import Tensor, nn

from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError
from omni_fm.extension.fitting import Examples
from omni_fm.extension.sampling import BatchNeeds

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class WindowShape(NamedTuple):
    """The windows that an encoder is built for. With several rates, ``sfreq`` is the lowest."""

    channels: int
    samples: int
    sfreq: float


@dataclass(frozen=True)
class InputNeeds:
    """What an encoder can take.

    A single-channel encoder also takes multi-channel windows: each channel is embedded alone
    and the embeddings are averaged. Unless ``any_sfreq`` is set, windows at a rate that the
    model has not been trained on are resampled first. With ``sfreq``, it cannot be trained on a
    second rate.

    Unless it sets its own, ``piece`` is the length that the encoder was built for. A window of
    twice that or more is cut into such pieces, which overlap if they must, and is their average.

    With ``context``, it takes one channel at a fixed length, and each window comes with a second
    row. That begins with the mean, SD, peak-to-peak and kurtosis of all its channel's windows.

    With ``any_channels``, windows with different numbers of channels share a batch, in which rows
    of NaN stand for the channels that one lacks. With ``calibrated``, each subject's windows first
    pass through what ``Encoder.calibrate`` makes of that subject's signal.

    With ``sfreq_on_host``, ``Batch.sfreq_for`` gives ``sfreq`` on the CPU, so that ``forward`` can
    read the rates without waiting for the GPU. Other callers pass it on the signals' device.
    """

    channels: int = 1
    samples: int | None = None
    samples_multiple: int = 1
    any_sfreq: bool = False
    sfreq: float | None = None
    piece: int | None = None
    context: bool = False
    any_channels: bool = False
    calibrated: bool = False
    sfreq_on_host: bool = False

    def pieces(self, samples: int) -> list[slice]:
        if self.context or not self.piece or samples < 2 * self.piece:
            return [slice(0, samples)]
        count, last = -(-samples // self.piece), samples - self.piece
        starts = (last * number // (count - 1) for number in range(count))
        return [slice(start, start + self.piece) for start in starts]

    def check(self, channels: int, samples: int, sfreq: float) -> None:
        """Refuse windows that do not fit, with the length that would."""
        fixed = (self.channels > 1 or self.context) and not self.any_channels
        if fixed and channels != self.channels:
            raise InputError(
                f"The encoder takes windows of {self.channels} channels, but these have "
                f"{channels}. Shard the recordings with the channels that it was built for."
            )
        if self.sfreq and not math.isclose(self.sfreq, sfreq, rel_tol=1e-6):
            raise InputError(
                f"The encoder works at one rate, {self.sfreq:g} Hz, and some windows are at "
                f"{sfreq:g} Hz. Keep to one modality with data.modality, or shard with one sfreq."
            )
        step, samples = self.samples_multiple, self.pieces(samples)[0].stop
        nearest = self.samples or max(step, samples // step * step)
        if samples != nearest:
            need = f"{self.samples} samples" if self.samples else f"a multiple of {step} samples"
            raise InputError(
                f"The encoder takes windows of {need}, but at {sfreq:g} Hz these have {samples}. "
                f"Use windows of {nearest / sfreq:g} s (window={nearest / sfreq:g} when sharding)."
            )


class Encoded(NamedTuple):
    tokens: Tensor  # (batch, tokens, dim), or narrower if the embedding lays them end to end
    embedding: Tensor  # (batch, dim)


class Encoder(nn.Module, ABC):
    """Turns windows into tokens and one embedding of ``dim`` values.

    Its options alone decide its layout: building it reads no file, and no weights are fetched.
    """

    dim: int
    needs: InputNeeds
    notes: Sequence[str] = ()  # for the results: what it leaves out of these windows

    @abstractmethod
    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Take (batch, channels, time) in µV, and each window's rate."""

    @abstractmethod
    def layers(self) -> list[nn.Module]:
        """List the layers from input to output. Each parameter is in exactly one."""

    def load_pretrained(self) -> str | None:
        """Load the outside weights that its options name, if any, and return their name.

        A run calls this on a new encoder, unless it trains from scratch.
        """
        return None

    def initialise(self, train: Examples) -> None:
        """Take first weights from labelled windows. Fine-tuning calls this on a new encoder."""
        return

    def calibrate(
        self, reference: Callable[[], Iterable[np.ndarray]]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """With ``needs.calibrated``, make the function that one subject's windows pass through.

        Each call of ``reference`` yields that subject's batches anew. It uses no weights, and the
        function keeps the windows' shape.
        """
        raise NotImplementedError

    def notes_at_rate(self, sfreq: float) -> Sequence[str]:
        """Say what limits a classifier that is fitted at this rate, for fine-tuning's results."""
        return ()

    def fix_sfreq(self, sfreq: float) -> None:
        """Take note that all windows will have this rate. ONNX export calls this on a copy.

        It matters only to a ``forward`` whose steps depend on the values in ``sfreq``.
        """
        return

    def in_groups(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Take channels and pieces one by one if it must, and give them an axis after the batch."""
        needs, groups = self.needs, 1
        if not needs.any_channels:  # such an encoder takes its windows whole
            if len(pieces := needs.pieces(signals.shape[-1])) > 1:
                signals = torch.cat([signals[..., piece] for piece in pieces], dim=1)
            groups = signals.shape[1] // (needs.channels + needs.context)
        signals = rearrange(signals, "b (g c) t -> (b g) c t", g=groups)
        encoded = self(signals, repeat(sfreq, "b -> (b g)", g=groups))
        return Encoded(*(rearrange(own, "(b g) ... -> b g ...", g=groups) for own in encoded))

    def embed(self, signals: Tensor, sfreq: Tensor) -> Tensor:
        """Return (batch, dim), averaged over the channels and pieces that it takes one by one."""
        return self.in_groups(signals, sfreq).embedding.mean(dim=1)


@dataclass(frozen=True)
class Loss:
    """The loss of one batch, as a mean over its windows.

    ``scalars`` are further means, which are logged. ``histograms`` are counts of shape (bins,)
    or (series, bins), which are summed over the validation set and drawn in the report.
    """

    value: Tensor
    scalars: dict[str, Tensor] = field(default_factory=dict)
    histograms: dict[str, Tensor] = field(default_factory=dict)


class Illustrated(nn.Module):
    """A network that may add figures of its own to a page."""

    def figures(self, examples: Examples) -> Iterable[tuple[str, str, "Figure"]]:
        """Yield titles, captions and figures for ``explain``, and for pretraining's report."""
        return ()


class Objective(Illustrated, ABC):
    """A loss around an encoder, and all that the training loop needs to know of a model.

    Parameters that require a gradient are trained. Parameters and buffers are checkpointed.
    ``batch_needs`` asks for groups of windows, partners, or a view of the global batch.
    """

    batch_needs: BatchNeeds = BatchNeeds()

    @abstractmethod
    def forward(self, batch: Batch) -> Loss: ...

    def rate_factors(self) -> Mapping[nn.Parameter, float]:
        """Name the parameters that learn at a multiple of the recipe's rate."""
        return {}

    def load_pretrained(self) -> None:
        """Load the outside weights that its options name, if any. Pretraining calls this."""
        return

    def adjust(self, means: Mapping[str, Tensor]) -> None:
        """Update buffers after a step, from the global batch's ``loss`` and other scalars.

        Every rank gets the same means. What this changes in a skipped step is taken back.
        """
        return


class Classifier(Illustrated):
    """An encoder with a linear head. Layers that are frozen never leave evaluation mode."""

    def __init__(self, encoder: Encoder, classes: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.encoder = encoder
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(encoder.dim, classes)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Tensor:
        """Return logits, (batch, classes)."""
        return self.classify(self.encoder.embed(signals, sfreq))

    def classify(self, embeddings: Tensor) -> Tensor:
        return self.head(self.dropout(embeddings))

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for layer in self.encoder.layers():
            if not any(parameter.requires_grad for parameter in layer.parameters()):
                layer.eval()
        return self
