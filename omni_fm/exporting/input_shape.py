"""Choose the sampling rate and the shape of the windows that an exported model takes."""

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Modality
from omni_fm.inference.model import Model, config_of, transform_of
from omni_fm.models.config import ModelConfig
from omni_fm.models.network import encoder_of
from omni_fm.signals.preprocessing import MAX_WINDOW_SAMPLES, ResolvedPreprocessing
from omni_fm.simulation.windows import simulate_windows

_N_EXAMPLE_WINDOWS = 8


def require_window_only_input(model: Model, model_name: str) -> None:
    """Refuse a model that needs statistics of a whole channel or subject beside each window."""
    transform = transform_of(model)
    # `adds_context`: the encoder takes statistics of the whole channel with each window.
    # `calibrates`: the windows are adapted to their subject, for example by whitening.
    if transform.adds_context or transform.calibrates:
        whole = "channel" if transform.adds_context else "subject"
        raise InputError(
            f"{model_name} depends on the rest of a window's {whole}, which an exported network "
            "cannot see. Use it through omni_fm.load_model."
        )


def choose_preprocessing(
    config: ModelConfig, modality: Modality | None
) -> tuple[ResolvedPreprocessing, list[str]]:
    """Return the model's preprocessing for a modality, and a note if there is another choice.

    A model stores one preprocessing for each kind of data that it was trained on. Of those that
    match ``modality``, the one with the lowest sampling rate is chosen.
    """
    by_sfreq = sorted(config.preprocessing, key=lambda settings: settings.sfreq)
    matching = [settings for settings in by_sfreq if modality in (None, settings.modality)]
    if not matching:
        raise InputError(
            f"The model was trained only on {by_sfreq[0].modality}. Leave out --modality."
        )
    chosen = matching[0]
    alternatives = {
        f"{settings.sfreq:g} Hz ({settings.modality})"
        for settings in matching
        if settings.sfreq > chosen.sfreq
    }
    notes = []
    if alternatives:
        notes.append(
            f"The model was also trained at {listing(sorted(alternatives))}. Use --modality to "
            "choose."
        )
    return chosen, notes


def example_windows(
    model: Model,
    preprocessing: ResolvedPreprocessing,
    seconds: float | None,
    n_channels: int | None,
) -> np.ndarray:
    """Simulate a few windows in the shape that the exported model will take.

    ``seconds`` and ``n_channels`` default to those that the model was trained with. The result is
    (batch, time) for one channel, and (batch, channels, time) for several.
    """
    needs = encoder_of(
        model.network
    ).needs  # the shapes and sampling rates that the encoder accepts
    n_channels = n_channels or config_of(model).shape.channels
    if seconds:
        n_samples = round(seconds * preprocessing.sfreq)
    else:
        n_samples = needs.samples or preprocessing.samples
    if n_samples < 2 or n_samples * n_channels > MAX_WINDOW_SAMPLES:
        raise InputError(
            f"A window should have 2 to {MAX_WINDOW_SAMPLES:,} values. --window is in seconds."
        )
    needs.check(n_channels, n_samples, preprocessing.sfreq)
    windows = simulate_windows(_N_EXAMPLE_WINDOWS, n_channels, n_samples)
    return windows[:, 0] if n_channels == 1 else windows
