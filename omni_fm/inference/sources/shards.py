"""Read windows of a shard set, and prepare them for a model.

A *shard set* is a stored collection of windows. Its *index* is a table with one row for each
window, and ``rows`` are row numbers in it. On disk, the windows of a recording are grouped in
*blocks*.

- A window's *format* is its number of channels, length and sampling rate. Recordings may differ in
  it, so windows are grouped by format, and each group is transformed separately.
- The ``Transform`` resamples the windows. For some models it also *calibrates* them: it adapts them
  using *reference* windows of the same subject, for example by whitening.
- A *layout* is one subject's list of channels, as stored by a model that takes several such lists.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from omni_fm.inference.mismatches import InputSummary, find_mismatches
from omni_fm.inference.sources.profiles import corpora_of
from omni_fm.inference.sources.shard_channels import (
    channel_counts,
    channels_by_recording,
    layouts_in,
)
from omni_fm.inference.sources.shard_references import ShardReferences
from omni_fm.inference.transform import SourceBatch, Transform, WindowFormat, WindowSource
from omni_fm.models.config import ModelConfig
from omni_fm.shards.context import N_STATISTICS, channel_statistics_of_shards
from omni_fm.shards.shard_set import ShardSet, blocks_of


class ShardSource(WindowSource):
    """The windows of some recordings of a shard set.

    Callers divide their rows with ``batch_positions``, and call ``read`` for each batch. ``read``
    passes the stored windows to the transform through the inherited method ``transformed``. The
    transform then calls back for what the model needs: ``subjects`` and ``reference_batches`` to
    calibrate, and then ``channel_statistics``. It identifies windows by ``keys``, which in this
    class are their rows.

    Parameters
    ----------
    shards : ShardSet
    selected : ndarray of bool, shape (n_recordings,)
        The recordings that will be read. If the model cannot take a recording's channels or
        sampling rate, the error is raised here, before any window is read.
    transform : Transform
    training_mask : ndarray of bool, shape (n_windows,), optional
        The windows that a subject may be calibrated on. By default, all.
    """

    def __init__(
        self,
        shards: ShardSet,
        selected: np.ndarray,
        transform: Transform,
        training_mask: np.ndarray | None = None,
    ) -> None:
        self._has_new_layout = False
        if transform.layouts:
            # Recordings that share a new set of channels should also share its order.
            layouts = layouts_in(shards, selected, transform.layouts)
            self._has_new_layout = len(layouts) > len(transform.layouts)
            transform = replace(transform, layouts=layouts)
        super().__init__(transform)
        self.shards = shards
        self._selected = selected
        self._model_sfreqs = _model_sfreqs(shards, selected, transform)
        self._channel_orders = _channel_orders(shards, selected, transform)
        # By recording: the row of its first window, and the channel statistics of each window.
        self._statistics: dict[int, tuple[int, np.ndarray]] = {}
        self.references: ShardReferences | None = None
        if transform.calibrates:
            self.references = ShardReferences(shards, selected, training_mask)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return transformed windows (n, channels, time), and the sampling rate of each.

        Windows with fewer channels than the others are padded with channels of NaN. All these
        windows must have the same length after resampling. That is not checked here, but
        ``window_shape`` checks it for the selected recordings.
        """
        formats, format_of_row = self._formats(rows)
        groups = [
            self.transformed(self._read_stored(rows[format_of_row == number], window_format))
            for number, window_format in enumerate(formats)
        ]
        sfreqs = np.array([window_format.model_sfreq for window_format in formats])[format_of_row]
        if len(groups) == 1:
            return groups[0], sfreqs
        n_channels = max(group.shape[1] for group in groups)
        signals = np.full((len(rows), n_channels, groups[0].shape[2]), np.nan, np.float32)
        for number, group in enumerate(groups):
            signals[format_of_row == number, : group.shape[1]] = group
        return signals, sfreqs

    def batch_positions(self, rows: np.ndarray) -> list[np.ndarray]:
        """Divide ``rows`` into batches of one format. A batch lists positions in ``rows``."""
        formats, format_of_row = self._formats(rows)
        batches = []
        for number, window_format in enumerate(formats):
            positions = np.flatnonzero(format_of_row == number)
            size = window_format.batch_size
            batches += np.split(positions, range(size, len(positions), size))
        return batches

    def window_shape(self) -> tuple[int, int]:
        """Return the transformed windows' (channels, samples). Raise an error if they differ."""
        blocks = blocks_of(self.shards).table
        # All windows of a block have one format, so the first window of each block is enough.
        is_selected_block = self._selected[blocks["recording"]]
        formats, _ = self._formats(blocks["first_row"][is_selected_block])
        if self._channel_orders is not None:
            n_channels = self._channel_orders.shape[1]
            formats = [window_format._replace(channels=n_channels) for window_format in formats]
        return self.transform.common_shape(formats)

    def channel_names(self, row: int) -> list[str]:
        """Name the channels of one window, in the order in which the model gets them."""
        channel = self.shards.index["channel"].iloc[row]
        if pd.notna(channel):  # the index names the channel only for a single-channel window
            return [channel]
        recording = self._recordings_of(np.array([row]))[0]
        recording_mask = np.arange(len(self._selected)) == recording
        names = next(channels_by_recording(self.shards, recording_mask)).names
        if self._channel_orders is None:
            return list(names)
        return [names[position] for position in self._channel_orders[recording, : len(names)]]

    def calibration_notes(self) -> list[str]:
        """Return warnings about the reference windows, or none if the model does not calibrate."""
        return self.references.notes() if self.references else []

    def notes(self, config: ModelConfig) -> list[str]:
        """Warn where these windows differ from the model's training data, or calibrate poorly."""
        notes = []
        for corpus in corpora_of(self.shards, self._selected):
            summary = InputSummary(
                modality=corpus.settings.modality,
                sfreq=corpus.settings.sfreq,
                recorded_sfreq=corpus.recorded_sfreq(),
                settings=corpus.settings,
                has_new_layout=self._has_new_layout,
                profiles=corpus.sample_profiles() if config.profiles else [],
                corpus=corpus.name,
            )
            notes += find_mismatches(config, self.transform, summary)
        return list(dict.fromkeys(notes)) + self.calibration_notes()

    def channel_statistics(self, keys: np.ndarray) -> np.ndarray:
        """Return the statistics of each window's whole channel, shape (n_windows, 4).

        They are the mean, SD and peak-to-peak amplitude in µV, and the kurtosis, over all of that
        channel's windows in the recording. The ``keys`` are the windows' rows.
        """
        recordings = self._recordings_of(keys)
        statistics = np.empty((len(keys), N_STATISTICS))
        for recording in np.unique(recordings).tolist():
            if recording not in self._statistics:
                self._statistics[recording] = channel_statistics_of_shards(self.shards, recording)
            first_row, by_row = self._statistics[recording]
            of_recording = recordings == recording
            statistics[of_recording] = by_row[keys[of_recording] - first_row]
        return statistics

    def subjects(self, keys: np.ndarray) -> np.ndarray:
        """Return the number of each window's subject. The ``keys`` are the windows' rows."""
        assert self.references  # it is set whenever the transform calibrates
        return self.references.subject_of_row[keys]

    def reference_batches(self, subject: int) -> Iterator[SourceBatch]:
        """Yield the stored windows that a subject is calibrated on, in batches of one format."""
        assert self.references
        rows = self.references.rows[subject]
        for positions in self.batch_positions(rows):
            (window_format,), _ = self._formats(rows[positions])
            yield self._read_stored(rows[positions], window_format)

    def _recordings_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the position of each window's recording in the table of recordings."""
        blocks = blocks_of(self.shards)
        return blocks.table["recording"][blocks.positions_of_rows(rows)]

    def _formats(self, rows: np.ndarray) -> tuple[list[WindowFormat], np.ndarray]:
        """Return the distinct formats of these rows, and the number of each row's format."""
        blocks = blocks_of(self.shards)
        block_numbers, block_of_row = np.unique(blocks.positions_of_rows(rows), return_inverse=True)
        table = blocks.table[block_numbers]
        model_sfreqs = self._model_sfreqs[table["recording"]]
        columns = np.stack([table["channels"], table["samples"], table["sfreq"], model_sfreqs], 1)
        distinct, format_of_block = np.unique(columns, axis=0, return_inverse=True)
        formats = [
            WindowFormat(int(channels), int(samples), sfreq, model_sfreq)
            for channels, samples, sfreq, model_sfreq in distinct.tolist()
        ]
        return formats, format_of_block.ravel()[block_of_row]

    def _read_stored(self, rows: np.ndarray, window_format: WindowFormat) -> SourceBatch:
        """Read windows of one format, with their channels in the model's order."""
        signals = blocks_of(self.shards).read(rows)
        if self._channel_orders is not None:
            orders = self._channel_orders[self._recordings_of(rows), : window_format.channels]
            signals = signals[np.arange(len(rows))[:, None], orders]
        return SourceBatch(signals, window_format.sfreq, window_format.model_sfreq, keys=rows)


def _model_sfreqs(shards: ShardSet, selected: np.ndarray, transform: Transform) -> np.ndarray:
    """Return the sampling rate at which the model gets each recording."""
    sfreqs = shards.recordings["sfreq"].to_numpy(copy=True)
    for (sfreq, modality), recordings in shards.recordings[selected].groupby(["sfreq", "modality"]):
        sfreqs[recordings.index] = transform.model_sfreq(sfreq, modality)
    return sfreqs


def _channel_orders(
    shards: ShardSet, selected: np.ndarray, transform: Transform
) -> np.ndarray | None:
    """Return the channel order of each recording, or None if the model needs no special order.

    Element [r, c] is the position, among recording r's stored channels, of the model's channel c.
    """
    if not (transform.channels or transform.layouts):
        return None
    n_channels = len(transform.channels) or channel_counts(shards)[selected].max()
    orders = np.tile(np.arange(n_channels), (len(selected), 1))
    cache: dict[tuple[object, ...], list[int]] = {}  # most recordings repeat another's channels
    for channels in channels_by_recording(shards, selected):
        key = (channels.modality, channels.names)
        if key not in cache:
            cache[key] = transform.channel_order(
                channels.names, channels.modality, channels.recording
            )
        # `channels.position` is the recording's number in the table of recordings.
        orders[channels.position, : len(cache[key])] = cache[key]
    return orders
