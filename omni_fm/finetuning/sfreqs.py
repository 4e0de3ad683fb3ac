"""Choose the sampling rate at which fine-tuning gives the model its windows."""

from collections.abc import Sequence

import pandas as pd

from omni_fm.inference.sfreq import trained_sfreq
from omni_fm.signals.preprocessing import ResolvedPreprocessing

# The model's sampling rate, by the sampling rate and modality of the shards.
SfreqMap = dict[tuple[float, str | None], float]


def choose_sfreqs(
    recordings: pd.DataFrame, pretrained_on: Sequence[ResolvedPreprocessing], needs_one_sfreq: bool
) -> SfreqMap:
    """Bring each modality to the rate that the encoder was pretrained on for it.

    Parameters
    ----------
    recordings : DataFrame
        The recordings in use, with their ``sfreq`` and ``modality``.
    pretrained_on : list of ResolvedPreprocessing
        The preprocessing of the pretraining. Empty if the encoder is new, or takes any rate.
    needs_one_sfreq : bool
        Whether all windows must end up at one rate, which is then the lowest.
    """
    sharded = set(recordings[["sfreq", "modality"]].itertuples(index=False, name=None))
    sharded_sfreqs = {sfreq for sfreq, _ in sharded}
    # A new modality stays as it was sharded, since fine-tuning will teach it.
    known_modalities = {settings.modality for settings in pretrained_on}
    # So do two modalities at one rate that the encoder knows, which have to share their batches.
    is_one_known_sfreq = any(sharded_sfreqs == {settings.sfreq} for settings in pretrained_on)
    if is_one_known_sfreq and len(sharded) > 1:
        known_modalities = set()

    resampled: SfreqMap = {
        (sfreq, modality): trained_sfreq(pretrained_on, sfreq, modality)
        for sfreq, modality in sorted(sharded)
        if modality in known_modalities
    }
    if needs_one_sfreq:
        return dict.fromkeys(sharded, min(resampled.values() or sharded_sfreqs))
    return {(sfreq, modality): sfreq for sfreq, modality in sharded} | resampled


def at_sfreq(settings: ResolvedPreprocessing, sfreq: float) -> ResolvedPreprocessing:
    """Describe windows after resampling, which replaces a low-pass above the new Nyquist rate."""
    lowpass = settings.lowpass
    if lowpass is not None and lowpass >= sfreq / 2:
        lowpass = None
    return settings.model_copy(update={"sfreq": sfreq, "lowpass": lowpass})
