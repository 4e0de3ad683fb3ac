"""Take a bounded sample of a recording or of a shard set, and measure its profile.

``signals/profile.py`` explains the measures. They are taken from *excerpts* of the windows, after
the filters and the montage. A *moment* is all the windows that start at one time: one multi-channel
window, or a single-channel window for each channel. A recording gives the same moments whether it
is read from its file or from a shard set, unless it has faults.

A *corpus* is here the recordings of one shard set that have the same dataset name and modality.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omni_fm.extension.recordings import Modality, Segment
from omni_fm.inference.sources.shard_channels import channels_by_recording
from omni_fm.models.training_profile import SampledGroup, TrainingProfile, covering_profile
from omni_fm.shards.settings import distinct_preprocessing, shard_set_of_recordings
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.signals.prepared import ALL_CHANNELS, PreparedRecording
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.signals.profile import RecordingProfile, excerpt_slice, measure_profile, spread_evenly
from omni_fm.signals.windows import read_stretch

MAX_RECORDINGS = 64  # of one corpus
_MIN_RECORDINGS_OF_CLASS = 8
_MARGIN_SECONDS = 1.0  # read on each side of an excerpt, for the filters to settle


def profile_of_recording(prepared: PreparedRecording) -> RecordingProfile | None:
    """Measure a recording at a few of its windows, which are spread over its whole length."""
    settings, segments = prepared.settings, prepared.recording.signal.segments
    positions = [prepared.window_positions(segment) for segment in segments]
    segment_numbers = np.repeat(np.arange(len(segments)), [len(part) for part in positions])
    all_positions = np.concatenate(positions)
    excerpts = [
        _read_excerpt(prepared, segments[segment_numbers[number]], all_positions[number])
        for number in spread_evenly(len(all_positions))
    ]
    return measure_profile(excerpts, settings.sfreq, prepared.channel_names, settings.montage)


def _read_excerpt(prepared: PreparedRecording, segment: Segment, position: np.void) -> np.ndarray:
    """Read the excerpt of one window position, without the channels that have a fault in it."""
    sfreq = prepared.settings.sfreq
    in_window = excerpt_slice(prepared.settings.samples, sfreq)
    start, stop = int(position["start"]) + in_window.start, int(position["start"]) + in_window.stop
    margin = round(_MARGIN_SECONDS * sfreq)
    first, last = max(0, start - margin), min(prepared.length(segment), stop + margin)
    stretch = Segment(
        onset=segment.onset + first / sfreq,
        duration=(last - first) / sfreq,
        stored_at=segment.stored_at + first / sfreq,  # the seconds of signal stored before it
    )
    signals, faults = read_stretch(prepared, stretch)
    start, stop = start - first, stop - first
    rows = [
        row
        for row, runs in enumerate(faults)
        if position["channel"] in (ALL_CHANNELS, row)
        and not np.any((runs[:, 0] < stop) & (runs[:, 1] > start))
    ]
    return signals[rows, start:stop]


@dataclass(frozen=True)
class Corpus:
    """Some recordings of a shard set, which share their dataset name and their settings.

    Attributes
    ----------
    shards : ShardSet
    name : str
        The dataset's name.
    selected : ndarray of bool, shape (n_recordings,)
        Which of ``shards.recordings`` belong to the corpus.
    settings : ResolvedPreprocessing
    """

    shards: ShardSet
    name: str
    selected: np.ndarray
    settings: ResolvedPreprocessing

    def recorded_sfreq(self) -> float:
        """Return the lowest sampling rate that a channel has had, in its file or in its windows."""
        recordings = self.shards.recordings.loc[self.selected, ["dataset", "recording"]]
        channels = self.shards.channels.merge(recordings)
        # `left_out` holds a reason, and is null for a channel that is used. `stored_sfreq` is the
        # sampling rate in the original file, before sharding resampled it.
        stored_sfreq = channels.loc[channels["left_out"].isna(), "stored_sfreq"].min()
        return min(self.settings.sfreq, float(stored_sfreq))

    def sample_profiles(
        self, window_mask: np.ndarray | None = None, limit: int = MAX_RECORDINGS, seed: int = 0
    ) -> list[RecordingProfile]:
        """Measure up to ``limit`` recordings, at moments that have a window of ``window_mask``."""
        candidates = self.selected & _recordings_with(self.shards, window_mask)
        is_sampled = _sample_recordings(self.shards, candidates, limit, seed)
        profiles = (
            measure_profile(
                list(self._excerpts(channels.position, window_mask)),
                self.settings.sfreq,
                channels.names,
                self.settings.montage,
            )
            for channels in channels_by_recording(self.shards, is_sampled)
        )
        return [profile for profile in profiles if profile]

    def _excerpts(self, recording: int, window_mask: np.ndarray | None) -> Iterator[np.ndarray]:
        blocks = blocks_of(self.shards)
        of_recording = blocks.table[blocks.table["recording"] == recording]
        # The windows of one recording have consecutive rows.
        rows = of_recording["first_row"][0] + np.arange(of_recording["windows"].sum())
        onsets = self.shards.index["onset"].to_numpy()[rows]
        moments = np.unique(onsets if window_mask is None else onsets[window_mask[rows]])
        for onset in moments[spread_evenly(len(moments))]:
            windows = blocks.read(rows[onsets == onset])
            n_samples = windows.shape[-1]
            yield windows.reshape(-1, n_samples)[:, excerpt_slice(n_samples, self.settings.sfreq)]


def corpora_of(shards: ShardSet, selected: np.ndarray) -> Iterator[Corpus]:
    """Divide the recordings of the mask ``selected`` into corpora."""
    recordings = shards.recordings.assign(shard_set=shard_set_of_recordings(shards))[selected]
    for _, group in recordings.groupby(["shard_set", "dataset", "modality"], sort=False):
        in_corpus = np.isin(np.arange(len(selected)), group.index)
        for settings in distinct_preprocessing(shards, in_corpus):
            yield Corpus(shards, group["dataset"].iloc[0], in_corpus, settings)


def _recordings_with(shards: ShardSet, window_mask: np.ndarray | None) -> np.ndarray:
    """Return a mask of the recordings that have a window of the mask, or any window if None."""
    blocks = blocks_of(shards).table  # a block holds consecutive windows of one recording
    if window_mask is not None:
        blocks = blocks[np.logical_or.reduceat(window_mask, blocks["first_row"])]
    return np.isin(np.arange(len(shards.recordings)), blocks["recording"])


def _sample_recordings(shards: ShardSet, selected: np.ndarray, limit: int, seed: int) -> np.ndarray:
    """Choose recordings at random, but a second of any subject only after a first of each."""
    random = np.random.default_rng([seed, *b"profile"])
    subjects = shards.recordings["subject"].iloc[random.permutation(np.flatnonzero(selected))]
    turns = subjects.groupby(subjects).cumcount().sort_values(kind="stable")
    return np.isin(np.arange(len(selected)), turns.index[:limit])


def training_profiles(
    shards: ShardSet, training_mask: np.ndarray, targets: np.ndarray, seed: int
) -> list[TrainingProfile]:
    """Measure the windows of ``training_mask``, and return the range of each modality.

    ``targets`` has each window's class number, or -1 for no label. Each class is sampled
    separately, so that the range includes a rare one, such as seizures.
    """
    classes = np.unique(targets[training_mask])
    limit = max(_MIN_RECORDINGS_OF_CLASS, MAX_RECORDINGS // len(classes))
    groups: dict[Modality, list[SampledGroup]] = defaultdict(list)
    for corpus in corpora_of(shards, _recordings_with(shards, training_mask)):
        samples = [
            corpus.sample_profiles(training_mask & (targets == target), limit, seed)
            for target in classes
        ]
        recorded_sfreq = corpus.recorded_sfreq()
        # A corpus may lack a class. If it has no profile at all, its sampling rates still count.
        for profiles in [profiles for profiles in samples if profiles] or [[]]:
            group = SampledGroup(profiles, corpus.settings.sfreq, recorded_sfreq)
            groups[corpus.settings.modality].append(group)
    return [covering_profile(modality, groups[modality]) for modality in sorted(groups)]
