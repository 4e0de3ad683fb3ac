"""A loaded model, and the way to and from its folder."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor, nn

from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Classifier, Encoder, WindowShape
from omni_fm.extension.recordings import Modality
from omni_fm.extension.weights import load_strictly
from omni_fm.models.card import model_card
from omni_fm.models.channels import UNKNOWN_LAYOUT
from omni_fm.models.config import CONFIG, WEIGHTS, Lesson, ModelConfig, model_folder, read_config
from omni_fm.models.rates import convert, model_rate
from omni_fm.models.weights import no_larger_than, read_tensors, write_tensors
from omni_fm.shards.context import channel_statistics, with_context
from omni_fm.storage import StrPath, write_json, write_text

log = logging.getLogger(__name__)

INFERENCE_VALUES = 2**18  # samples in one forward pass
# No brain signal in µV is this small from trough to peak, and none in volts is larger.
SMALLEST_MICROVOLTS = 0.02
FEWEST_TO_CALIBRATE = 30  # windows


@dataclass(frozen=True)
class Surroundings:
    """What some encoders need beyond the windows: their channels' statistics, or a calibration."""

    context: np.ndarray | None = None
    calibration: Callable[[np.ndarray], np.ndarray] | None = None


class Model:
    """A pretrained or fine-tuned model. Get one from ``load_model``.

    ``network`` is its torch module, and ``classes`` is empty unless it is fine-tuned.
    """

    def __init__(self, config: ModelConfig, network: nn.Module) -> None:
        self._config = config
        self.network = network.eval()
        self.classes = list(config.classes)

    def __repr__(self) -> str:
        classes = f" for {', '.join(self.classes)}" if self.classes else ""
        return f"<Model {self._config.encoder.name}{classes}>"

    def embed(
        self,
        x: npt.ArrayLike,
        sfreq: float,
        modality: Modality | None = None,
        *,
        reference: npt.ArrayLike | None = None,
    ) -> np.ndarray:
        """Turn (n, time) or (n, channels, time) in µV into (n, dim).

        Windows at a rate that the model does not know are resampled. If it knows a rate for
        each modality, ``modality`` chooses between them. They are not filtered. A model that
        depends on a window's whole channel takes ``x`` as all the windows of one channel. One
        that is calibrated on each subject takes the subject's ``reference`` windows, or else ``x``.
        """
        return embeddings_for(self, *self._given(x, sfreq, modality, reference))

    def predict_proba(
        self,
        x: npt.ArrayLike,
        sfreq: float,
        modality: Modality | None = None,
        *,
        reference: npt.ArrayLike | None = None,
    ) -> np.ndarray:
        """Return (n, classes) for windows as ``embed`` takes them."""
        if not self.classes:
            raise InputError("This model has no classes. Fine-tune it with `omni-fm finetune`.")
        return probabilities_for(self, *self._given(x, sfreq, modality, reference))

    def _given(
        self,
        x: npt.ArrayLike,
        sfreq: float,
        modality: Modality | None,
        reference: npt.ArrayLike | None,
    ) -> tuple[np.ndarray, float, Modality | None, Surroundings]:
        windows, needs = checked(x, sfreq, modality), encoder_of(self.network).needs
        context = calibration = None
        if needs.context:
            channels = np.zeros(len(windows), int)
            context = channel_statistics([(channels, windows)], 1)[channels]
        if needs.calibrated or reference is not None:
            own = windows if reference is None else checked(reference, sfreq, modality)
            require_enough_to_calibrate(int(np.ptp(own, axis=2).any(axis=1).sum()), "reference=X")
            if own.shape[1] != windows.shape[1]:
                raise InputError(
                    f"The reference has the shape {own.shape}, and the windows {windows.shape}. "
                    "Give the same subject's windows, with the same channels."
                )
            calibration = calibrated(self, lambda: [own], sfreq, modality)
            sizes = [float(np.median(np.ptp(x, axis=2))) for x in (windows, own) if len(x)]
            for note in unlike_its_reference(sizes[0], sizes[-1]):
                log.warning("%s", note)
        if self._config.layouts and windows.shape[1] not in self._config.channel_counts:
            log.warning("%s", UNKNOWN_LAYOUT)
        return windows, sfreq, modality, Surroundings(context, calibration)

    def _rate(self, sfreq: float, modality: Modality | None) -> float:
        any_sfreq = encoder_of(self.network).needs.any_sfreq
        return sfreq if any_sfreq else model_rate(self._config.preprocessing, sfreq, modality)

    def _run(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        width: int,
        windows: np.ndarray,
        sfreq: float,
        modality: Modality | None,
        around: Surroundings,
    ) -> np.ndarray:
        needs, target = encoder_of(self.network).needs, self._rate(sfreq, modality)
        results = np.empty((len(windows), width), np.float32)
        for own in _batches(windows):
            part = convert(windows[own], sfreq, target, needs)
            if around.context is not None:
                part = with_context(part, around.context[own])
            if around.calibration:
                part = around.calibration(part)
            results[own] = infer(self.network, function, part, np.full(len(part), target))
        return results


def _batches(windows: np.ndarray) -> list[slice]:
    size = max(1, INFERENCE_VALUES // (windows.shape[1] * windows.shape[2]))
    return [slice(start, start + size) for start in range(0, len(windows), size)]


def require_enough_to_calibrate(windows: int, remedy: str) -> None:
    """Calibrated on one seizure alone, a model would take it for the subject's usual signal."""
    if windows < FEWEST_TO_CALIBRATE:
        raise InputError(
            f"The model is calibrated on each subject's own signal, and {windows} window(s) "
            f"without a fault are too few for that. Give {FEWEST_TO_CALIBRATE} or more of the "
            f"subject's usual signal, with {remedy}."
        )


def unlike_its_reference(amplitude: float, reference: float) -> list[str]:
    if not (amplitude and reference) or 1 / 3 < amplitude / reference < 3:
        return []
    return [
        f"The signal is typically {amplitude / reference:.2g} times as large as its reference. If "
        "that is from another gain or unit, and not from the brain, the answers are wrong."
    ]


def calibrated(
    model: Model,
    reference: Callable[[], Iterable[np.ndarray]],
    sfreq: float,
    modality: Modality | None,
) -> Callable[[np.ndarray], np.ndarray]:
    encoder, target = encoder_of(model.network), model._rate(sfreq, modality)
    if not encoder.needs.calibrated:
        raise InputError("This model is not calibrated on a subject. Leave out the reference.")
    return encoder.calibrate(
        lambda: (
            convert(windows[own], sfreq, target, encoder.needs)
            for windows in reference()
            for own in _batches(windows)
        )
    )


def embeddings_for(
    model: Model, windows: np.ndarray, sfreq: float, modality: Modality | None, around: Surroundings
) -> np.ndarray:
    """Take (n, channels, time) that are known to be sound."""
    encoder = encoder_of(model.network)
    return model._run(encoder.embed, encoder.dim, windows, sfreq, modality, around)


def probabilities_for(
    model: Model, windows: np.ndarray, sfreq: float, modality: Modality | None, around: Surroundings
) -> np.ndarray:
    function = probabilities_of(model.network)
    return model._run(function, len(model.classes), windows, sfreq, modality, around)


def checked(x: npt.ArrayLike, sfreq: float, modality: str | None) -> np.ndarray:
    windows = np.asarray(x)
    if windows.ndim not in (2, 3) or 0 in windows.shape[1:] or windows.dtype.kind not in "iuf":
        raise InputError(
            f"The windows are {windows.dtype} of shape {windows.shape}. "
            "Give numbers of shape (n, time) or (n, channels, time)."
        )
    if not 1 <= sfreq <= 1e6 or modality not in (None, "scalp", "ieeg"):
        raise InputError("Give sfreq in Hz, and modality as 'scalp', 'ieeg' or None.")
    windows = windows[:, None] if windows.ndim == 2 else windows
    spans = windows.max(axis=-1).astype(np.float64) - windows.min(axis=-1)
    if not np.isfinite(spans).all():
        first = int(np.flatnonzero(~np.isfinite(spans).all(axis=1))[0])
        raise InputError(f"Window {first} holds NaN or infinity. Leave such windows out.")
    if spans.any() and (typical := np.median(spans[spans > 0])) < SMALLEST_MICROVOLTS:
        raise InputError(
            f"The windows span about {typical:.2g}, which looks like volts. "
            "Multiply them by 1e6 to give µV."
        )
    return windows


def infer(
    network: nn.Module,
    function: Callable[[Tensor, Tensor], Tensor],
    signals: np.ndarray,
    sfreq: np.ndarray,
) -> np.ndarray:
    """Run one forward pass in float32, on the network's device."""
    device = device_of(network)
    inputs = (
        torch.tensor(np.ascontiguousarray(a, np.float32), device=device) for a in (signals, sfreq)
    )
    with torch.inference_mode():
        return function(*inputs).float().cpu().numpy()


def device_of(network: nn.Module) -> torch.device:
    return next(network.parameters(), torch.empty(0)).device


def probabilities_of(classifier: nn.Module) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda signals, sfreq: classifier(signals, sfreq).softmax(dim=-1)


def encoder_of(network: nn.Module) -> Encoder:
    return next(module for module in network.modules() if isinstance(module, Encoder))


def config_of(model: Model) -> ModelConfig:
    """The platform's way to the config, whose class is not part of the public API."""
    return model._config


def build_encoder(config: ModelConfig) -> Encoder:
    encoder = registry.build("encoder", config.encoder, WindowShape(**config.shape.model_dump()))
    needs = encoder.needs
    encoder.needs = replace(needs, piece=needs.piece or needs.samples or config.shape.samples)
    return encoder


def load_outside_weights(encoder: Encoder) -> list[Lesson]:
    """Have a new encoder load the weights that its options name, and return their history."""
    source = encoder.load_pretrained()
    return [Lesson(stage="pretraining", source=source)] if source else []


def build_network(config: ModelConfig) -> nn.Module:
    """Make the network that a config describes, with new weights."""
    encoder = build_encoder(config)
    if config.adapter:
        adapter = registry.build("adapter", config.adapter)
        if config.layouts:
            adapter.bridge(config.channel_counts, config.target_channels)
        return adapter.build(encoder, len(config.classes))
    if config.classes:  # an imported head
        return Classifier(encoder, len(config.classes))
    return registry.build("objective", config.objective, encoder) if config.objective else encoder


def load_model(path_or_hub_id: StrPath, device: str | torch.device | None = None) -> Model:
    """Load a local model folder, by default onto a GPU if there is one. No code in it is run."""
    folder = model_folder(path_or_hub_id)
    config = read_config(folder)
    tensors, _ = read_tensors(folder / WEIGHTS)
    # Loading should not move the caller's random numbers.
    with torch.random.fork_rng(devices=[]), no_larger_than(tensors, folder / WEIGHTS):
        network = build_network(config)
    load_strictly(network, tensors, folder / WEIGHTS)
    return Model(config, network.to(device or ("cuda" if torch.cuda.is_available() else "cpu")))


def save_model(
    folder: Path, config: ModelConfig, network: nn.Module, results: Mapping[str, Any]
) -> None:
    """The config is written last, so a folder that has one is whole."""
    (folder / CONFIG).unlink(missing_ok=True)
    write_tensors(folder / WEIGHTS, network.state_dict())
    write_card(folder, config, network, results)
    write_json(folder / CONFIG, config.model_dump(mode="json"))


def write_card(
    folder: Path, config: ModelConfig, network: nn.Module, results: Mapping[str, Any]
) -> None:
    parameters = sum(parameter.numel() for parameter in encoder_of(network).parameters())
    write_text(folder / "README.md", model_card(config, parameters, results))
