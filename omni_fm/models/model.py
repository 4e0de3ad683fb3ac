"""A loaded model, as programs use it."""

import logging
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from torch import nn

from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.extension.recordings import Modality
from omni_fm.models.channels import UNKNOWN_LAYOUT
from omni_fm.models.config import ModelConfig
from omni_fm.models.given import cautions, checked, of_epochs, over_recording, require_time_last
from omni_fm.models.inference import Inference, Surroundings
from omni_fm.models.network import encoder_of
from omni_fm.models.preparation import other_rate, prepare_for
from omni_fm.models.surroundings import in_arrays
from omni_fm.signals.mne_objects import MneData, MneSource, is_epochs, is_raw
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.resampling import same_rate

log = logging.getLogger(__name__)

Given: TypeAlias = "npt.ArrayLike | MneData"
_Output = Callable[[Inference, np.ndarray, Surroundings], np.ndarray]


class Model:
    """A pretrained or fine-tuned model. Get one from ``load_model``.

    ``network`` is its torch module, and ``classes`` is empty unless it is fine-tuned.
    """

    network: nn.Module
    classes: list[str]

    def __init__(self, config: ModelConfig, network: nn.Module) -> None:
        self._config = config
        self._told: set[str] = set()
        self.network = network.eval()
        self.classes = list(config.classes)

    def __repr__(self) -> str:
        classes = f" for {', '.join(self.classes)}" if self.classes else ""
        return f"<Model {self._config.encoder.name}{classes}>"

    def embed(
        self,
        x: Given,
        sfreq: float | None = None,
        modality: Modality | None = None,
        *,
        calibrate_on: "Given | None" = None,
    ) -> np.ndarray:
        """Turn (n, time) or (n, channels, time) in µV at ``sfreq``, or MNE's Epochs, into (n, dim).

        Windows at a rate that the model does not know are resampled. If it knows a rate for
        each modality, ``modality`` chooses between them. They are not filtered. A model that
        depends on a window's whole channel takes ``x`` as all the windows of one channel. One
        that is calibrated on each subject takes the windows ``calibrate_on``, or else ``x``.

        MNE's Raw is first filtered and cut by the model's own preprocessing. It gives the rows of
        ``omni_fm.embed``, which also returns their channels and onsets.
        """
        return self._apply(Inference.embeddings, x, sfreq, modality, calibrate_on)

    def predict_proba(
        self,
        x: Given,
        sfreq: float | None = None,
        modality: Modality | None = None,
        *,
        calibrate_on: "Given | None" = None,
    ) -> np.ndarray:
        """Return (n, classes) for whatever ``embed`` takes."""
        if not self.classes:
            raise InputError("This model has no classes. Fine-tune it with `omni-fm finetune`.")
        return self._apply(Inference.probabilities, x, sfreq, modality, calibrate_on)

    def _apply(
        self,
        output: _Output,
        x: Any,
        sfreq: float | None,
        modality: Modality | None,
        reference: Any,
    ) -> np.ndarray:
        for own in (own for own in (x, reference) if is_raw(own) or is_epochs(own)):
            if sfreq is not None and not same_rate(sfreq, own.info["sfreq"]):
                raise InputError(
                    f"The rate is given as {sfreq:g} Hz, and the {type(own).__name__} is at "
                    f"{own.info['sfreq']:g} Hz. Leave out sfreq, or resample."
                )
            sfreq = float(own.info["sfreq"])
        if reference is not None and (is_raw(x) or is_raw(reference)):
            raise InputError("calibrate_on takes a Raw only in omni_fm.predict. Use that.")
        if is_raw(x):
            return self._on_raw(output, x, modality)
        if sfreq is None:
            raise InputError("An array does not tell its rate. Give it in Hz, as in sfreq=256.0.")
        windows, modality = self._windows(x, sfreq, modality)
        if reference is not None:
            reference = self._windows(reference, sfreq, modality)[0]
        inference = Inference(self._config, self.network, sfreq, modality)
        around = in_arrays(inference, windows, reference)
        notes = list(cautions(self._config, x, sfreq, modality))
        if self._config.classes and encoder_of(self.network).needs.any_sfreq:  # not resampled
            notes += other_rate(self._config, sfreq, modality)
        if self._config.layouts and windows.shape[1] not in self._config.channel_counts:
            notes.append(UNKNOWN_LAYOUT)
        for note in notes:
            if note not in self._told:  # a program may call this for each of many batches
                self._told.add(note)
                log.warning("%s", note)
        return output(inference, windows, around)

    def _windows(
        self, x: Any, sfreq: float, modality: Modality | None
    ) -> tuple[np.ndarray, Modality | None]:
        if is_epochs(x):
            x, modality = of_epochs(x, self._config, modality)
            # MNE counts both ends of an epoch, so the last sample is often one too many.
            needs, short = encoder_of(self.network).needs, x.shape[2] - 1
            step = needs.samples or needs.samples_multiple
            x = x[..., :short] if short and step > 1 and short % step == 0 else x
        windows = checked(x, sfreq, modality)
        require_time_last(np.shape(x), self._config)
        return windows, modality

    def _on_raw(self, output: _Output, raw: Any, modality: Modality | None) -> np.ndarray:
        source = MneSource(raw)
        asked = validate(Preprocessing, {"modality": modality} if modality else {}, "The Raw")
        prepared = prepare_for(self._config, source.read(*source.find()), asked)
        settings = prepared.settings
        inference = Inference(self._config, self.network, settings.sfreq, settings.modality)
        chunks = over_recording(inference, source.name, prepared)
        return np.concatenate([output(inference, own.signals, around) for own, around in chunks])


def config_of(model: Model) -> ModelConfig:
    """The platform's way to the config, whose class is not part of the public API."""
    return model._config
