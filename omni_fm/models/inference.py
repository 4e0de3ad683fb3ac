"""Runs a network over windows that are known to be sound, at the rate that it knows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Encoder
from omni_fm.extension.recordings import Modality
from omni_fm.models.config import ModelConfig
from omni_fm.models.network import INFERENCE_VALUES, encoder_of, infer, probabilities_of
from omni_fm.models.rates import convert, model_rate
from omni_fm.shards.context import with_context

Change = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Surroundings:
    """What some encoders need beyond the windows: their channels' statistics, or a calibration."""

    context: np.ndarray | None = None
    calibration: Change | None = None


@dataclass(frozen=True)
class Inference:
    """A network, for windows (n, channels, time) of one rate and modality."""

    config: ModelConfig
    network: nn.Module
    sfreq: float
    modality: Modality | None

    @property
    def encoder(self) -> Encoder:
        return encoder_of(self.network)

    @property
    def rate(self) -> float:
        """The rate that the windows are brought to."""
        if self.encoder.needs.any_sfreq:
            return self.sfreq
        return model_rate(self.config.preprocessing, self.sfreq, self.modality)

    def embeddings(self, windows: np.ndarray, around: Surroundings) -> np.ndarray:
        return self._run(self.encoder.embed, self.encoder.dim, windows, around)

    def probabilities(self, windows: np.ndarray, around: Surroundings) -> np.ndarray:
        return self._run(probabilities_of(self.network), len(self.config.classes), windows, around)

    def calibration(self, reference: Callable[[], Iterable[np.ndarray]]) -> Change:
        encoder, rate = self.encoder, self.rate
        if not encoder.needs.calibrated:
            raise InputError("This model is not calibrated on a subject. Leave out --calibrate-on.")
        return encoder.calibrate(
            lambda: (
                convert(windows[own], self.sfreq, rate, encoder.needs)
                for windows in reference()
                for own in _batches(windows)
            )
        )

    def _run(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        width: int,
        windows: np.ndarray,
        around: Surroundings,
    ) -> np.ndarray:
        needs, rate = self.encoder.needs, self.rate
        results = np.empty((len(windows), width), np.float32)
        for own in _batches(windows):
            part = convert(windows[own], self.sfreq, rate, needs)
            if around.context is not None:
                part = with_context(part, around.context[own])
            if around.calibration:
                part = around.calibration(part)
            results[own] = infer(self.network, function, part, np.full(len(part), rate))
        return results


def _batches(windows: np.ndarray) -> list[slice]:
    size = max(1, INFERENCE_VALUES // (windows.shape[1] * windows.shape[2]))
    return [slice(start, start + size) for start in range(0, len(windows), size)]
