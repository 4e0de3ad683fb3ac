"""Load a model, and run it on arrays and on MNE's objects.

A *calibrated* model adapts to each subject, for example by whitening the channels. The signal that
it adapts to is the public argument ``calibrate_on``, which the private code calls ``reference``.
"""

import logging
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import nn

from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.extension.recordings import Modality
from omni_fm.inference.context import (
    notes_without_context,
    recording_probabilities,
    run_on_chunks,
)
from omni_fm.inference.runner import Forward, embedding_forward, probability_forward, run_batch
from omni_fm.inference.sources.arrays import ArraySource
from omni_fm.inference.transform import Transform
from omni_fm.inference.whole_recordings import RunOnSource, run_on_recording
from omni_fm.models.config import ModelConfig
from omni_fm.models.folder import load_network
from omni_fm.models.network import encoder_of
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.signals.mne_objects import MneData, MneSource, is_epochs, is_raw
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.resampling import same_sfreq
from omni_fm.storage import StrPath

log = logging.getLogger(__name__)

ArrayOrMne: TypeAlias = "npt.ArrayLike | MneData"


class Model:
    """A pretrained or fine-tuned model. Get one from ``load_model``.

    Attributes
    ----------
    network : torch.nn.Module
        The model's torch module, in evaluation mode.
    classes : list of str
        The names of the columns of ``predict_proba``. It is empty unless the model is fine-tuned.
    """

    network: nn.Module
    classes: list[str]

    def __init__(self, config: ModelConfig, network: nn.Module) -> None:
        self._config = config
        self._logged_notes: set[str] = set()
        self.network = network.eval()
        self.classes = list(config.classes)

    def __repr__(self) -> str:
        classes = f" for {', '.join(self.classes)}" if self.classes else ""
        return f"<Model {self._config.encoder.name}{classes}>"

    def embed(
        self,
        x: ArrayOrMne,
        sfreq: float | None = None,
        modality: Modality | None = None,
        *,
        calibrate_on: "ArrayOrMne | None" = None,
    ) -> np.ndarray:
        """Compute one embedding for each window.

        Parameters
        ----------
        x : ndarray, mne.Epochs or mne.io.Raw
            An array has the shape (n_windows, n_times) or (n_windows, n_channels, n_times), in µV.
            Arrays and Epochs are resampled if the model needs it, but are not filtered. A Raw is
            filtered and cut by the model's own preprocessing, and gives the rows of
            ``omni_fm.embed``, which also returns their channels and onsets.
        sfreq : float, optional
            Sampling rate in Hz. An array needs it.
        modality : {"scalp", "ieeg"}, optional
            Chooses the sampling rate, if the model knows one for each modality.
        calibrate_on : ndarray or mne.Epochs, optional
            For a model that is calibrated on each subject: windows of that subject's usual
            signal. By default, ``x`` is used.

        Returns
        -------
        ndarray, shape (n_windows, dim)

        Notes
        -----
        Some models also use statistics of the whole channel that a window comes from. For an
        array or Epochs, they assume that all the windows come from one channel.

        Examples
        --------
        ::

            model = omni_fm.load_model("runs/pretrained/model")
            embeddings = model.embed(windows, sfreq=256.0)
        """
        forward, dim = embedding_forward(self.network), encoder_of(self.network).dim
        sfreq = _checked_sfreq(sfreq, x, calibrate_on)
        if is_raw(x):
            return self._run_on_raw(partial(run_on_chunks, forward), x, modality)
        return self._run_on_windows(forward, dim, x, sfreq, modality, calibrate_on)

    def predict_proba(
        self,
        x: ArrayOrMne,
        sfreq: float | None = None,
        modality: Modality | None = None,
        *,
        calibrate_on: "ArrayOrMne | None" = None,
    ) -> np.ndarray:
        """Compute each window's probability of each class.

        Parameters
        ----------
        x : ndarray, mne.Epochs or mne.io.Raw
            Windows in µV, or a recording, as for ``embed``.
        sfreq : float, optional
            Sampling rate in Hz. An array needs it.
        modality : {"scalp", "ieeg"}, optional
            Chooses the sampling rate, if the model knows one for each modality.
        calibrate_on : ndarray or mne.Epochs, optional
            For a model that is calibrated on each subject: windows of that subject's usual
            signal. By default, ``x`` is used.

        Returns
        -------
        ndarray, shape (n_windows, n_classes)
            The columns are in the order of ``classes``.
        """
        if not self.classes:
            raise InputError("This model has no classes. Fine-tune it with `omni-fm finetune`.")
        sfreq = _checked_sfreq(sfreq, x, calibrate_on)
        if is_raw(x):
            return self._run_on_raw(partial(recording_probabilities, self.network), x, modality)
        for note in notes_without_context(self.network):
            self._warn_once(note)
        forward = probability_forward(self.network)
        return self._run_on_windows(forward, len(self.classes), x, sfreq, modality, calibrate_on)

    def _warn_once(self, note: str) -> None:
        if note not in self._logged_notes:  # a program may call the model for each of many batches
            self._logged_notes.add(note)
            log.warning("%s", note)

    def _run_on_windows(
        self,
        forward: Forward,
        n_outputs: int,
        x: Any,
        sfreq: float,
        modality: Modality | None,
        reference: Any,
    ) -> np.ndarray:
        """Check the input, and apply ``forward``, which gives ``n_outputs`` values per window."""
        source = ArraySource(self._config, transform_of(self), x, sfreq, modality, reference)
        for note in source.notes:
            self._warn_once(note)
        if not len(source.batch.signals):
            return np.empty((0, n_outputs), np.float32)
        return run_batch(forward, source, source.batch)

    def _run_on_raw(self, run: RunOnSource, raw: Any, modality: Modality | None) -> np.ndarray:
        mne_source = MneSource(raw)
        recording = mne_source.read(*mne_source.find())
        settings = validate(Preprocessing, {"modality": modality} if modality else {}, "The Raw")
        outputs, _ = run_on_recording(
            run, self._config, transform_of(self), mne_source.name, recording, settings
        )
        return outputs


def load_model(path_or_hub_id: StrPath, device: str | torch.device | None = None) -> Model:
    """Load a model. No code in its folder is run.

    Parameters
    ----------
    path_or_hub_id : str or path
        A model folder, the run folder that holds one, or ``OWNER/NAME`` on the Hugging Face Hub.
    device : str or torch.device, optional
        Where to put the network. By default, a GPU if there is one.

    Returns
    -------
    Model
    """
    config, network = load_network(resolve_model_folder(path_or_hub_id))
    return Model(config, network.to(device or ("cuda" if torch.cuda.is_available() else "cpu")))


def as_model(model: StrPath | Model) -> Model:
    """Load a model, unless it is loaded already."""
    return model if isinstance(model, Model) else load_model(model)


def config_of(model: Model) -> ModelConfig:
    """Return a model's config. This is a function, to keep the config out of the public API."""
    return model._config


def transform_of(model: Model) -> Transform:
    """Return the steps, such as resampling, that make windows fit this model."""
    return Transform.of_model(model._config, encoder_of(model.network))


def _checked_sfreq(sfreq: float | None, x: Any, reference: Any) -> float:
    """Take the sampling rate from MNE's objects, and refuse inputs that do not go together."""
    for data in (x, reference):
        if is_raw(data) or is_epochs(data):
            if sfreq is not None and not same_sfreq(sfreq, data.info["sfreq"]):
                raise InputError(
                    f"sfreq is {sfreq:g} Hz, and the {type(data).__name__} is at "
                    f"{data.info['sfreq']:g} Hz. Leave out sfreq, or resample."
                )
            sfreq = float(data.info["sfreq"])
    if reference is not None and (is_raw(x) or is_raw(reference)):
        raise InputError("calibrate_on takes a Raw only in omni_fm.predict. Use that.")
    if sfreq is None:
        raise InputError(
            "An array does not tell its sampling rate. Give it in Hz, as in sfreq=256.0."
        )
    return sfreq
