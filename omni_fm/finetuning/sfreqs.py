"""Choose the sampling rate at which fine-tuning gives the model its windows.

Windows are stored at the rate that was chosen when they were *sharded* (cut from their recordings
and written to disk). A pretrained encoder may need another rate, which can differ between the two
*modalities*, scalp EEG and intracranial EEG. ``sfreq`` is a sampling rate in Hz.
"""

from collections.abc import Sequence

import pandas as pd

from omni_fm.inference.sfreq import trained_sfreq
from omni_fm.signals.preprocessing import ResolvedPreprocessing

# Maps (stored sampling rate, modality) to the sampling rate that the model gets.
SfreqMap = dict[tuple[float, str | None], float]


def choose_sfreqs(
    recordings: pd.DataFrame,
    pretraining_settings: Sequence[ResolvedPreprocessing],
    needs_one_sfreq: bool,
) -> SfreqMap:
    """Choose the model's sampling rate for each stored rate and modality.

    As a rule, windows are resampled to the rate at which the encoder was pretrained on their
    modality.

    Parameters
    ----------
    recordings : DataFrame
        The recordings in use, with the columns ``sfreq`` and ``modality``.
    pretraining_settings : list of ResolvedPreprocessing
        The preprocessing settings of the pretraining data. Empty if the encoder is new, or if it
        accepts any sampling rate.
    needs_one_sfreq : bool
        Whether all windows must get the same rate. That is the lowest of the pretraining rates that
        apply or, if none applies, the lowest stored rate.
    """
    sharded_pairs = set(recordings[["sfreq", "modality"]].itertuples(index=False, name=None))
    sharded_sfreqs = {sfreq for sfreq, _ in sharded_pairs}
    # A modality that the encoder was not pretrained on keeps its stored rate. The encoder will
    # learn that modality during fine-tuning.
    modalities_to_resample = {settings.modality for settings in pretraining_settings}
    # Nothing is resampled if both modalities are stored at the same rate and the encoder was
    # pretrained at that rate. Their windows share batches, so they must keep the same length.
    is_one_known_sfreq = any(
        sharded_sfreqs == {settings.sfreq} for settings in pretraining_settings
    )
    if is_one_known_sfreq and len(sharded_pairs) > 1:
        modalities_to_resample = set()

    pretraining_sfreqs: SfreqMap = {
        (sfreq, modality): trained_sfreq(pretraining_settings, sfreq, modality)
        for sfreq, modality in sorted(sharded_pairs)
        if modality in modalities_to_resample
    }
    if needs_one_sfreq:
        lowest_sfreq = min(pretraining_sfreqs.values() or sharded_sfreqs)
        return dict.fromkeys(sharded_pairs, lowest_sfreq)
    unchanged_sfreqs = {(sfreq, modality): sfreq for sfreq, modality in sharded_pairs}
    return unchanged_sfreqs | pretraining_sfreqs


def at_sfreq(settings: ResolvedPreprocessing, sfreq: float) -> ResolvedPreprocessing:
    """Return the preprocessing settings that describe the windows after resampling to ``sfreq``.

    A low-pass filter at or above the new Nyquist frequency is dropped, because resampling removes
    those frequencies anyway.
    """
    lowpass = settings.lowpass
    if lowpass is not None and lowpass >= sfreq / 2:
        lowpass = None
    return settings.model_copy(update={"sfreq": sfreq, "lowpass": lowpass})
