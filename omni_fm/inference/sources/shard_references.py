"""Choose the windows of a shard set that each subject's calibration is computed from.

Some models adapt to each subject before they see a window, for example by whitening the channels.
This is *calibration*. It is computed from windows of the subject's usual signal, which are called
the *reference*. The word has nothing to do with a reference electrode.

A *shard set* is a stored collection of windows. Its *index* is a table with one row for each
window, so a window is known by its *row* number.

A calibration is valid only for the channels that it was computed from. So if a subject was recorded
with two different sets of channels, this file treats it as two subjects. Within a dataset, all
recordings of unknown subjects that have the same channels are treated as one subject.
"""

from functools import cache

import numpy as np
import pandas as pd

from omni_fm.inference.calibration import MIN_REFERENCE_WINDOWS, SELF_CALIBRATION_NOTE
from omni_fm.inference.channels import layout_of
from omni_fm.inference.sources.shard_channels import channels_by_recording
from omni_fm.shards.people import people, recording_of_rows
from omni_fm.shards.shard_set import ShardSet


class ShardReferences:
    """Number the subjects, and choose the reference windows of each.

    A subject's reference is its training windows. If it has none, its reference is all of its
    windows, including those that will be scored. Such a subject is *self-calibrated*.

    Parameters
    ----------
    shards : ShardSet
    selected : ndarray of bool, shape (n_recordings,)
        Marks the recordings that will be read.
    training_mask : ndarray of bool, shape (n_windows,), or None
        Marks the training windows. With None, every subject is self-calibrated.

    Attributes
    ----------
    subject_of_row : ndarray of int, shape (n_windows,)
        The number of each window's subject, or -1 if the window's recording is not selected.
    rows : dict of int to ndarray
        Maps a subject's number to the row numbers of its reference windows.
    self_calibrated_recordings : list of int
        For each self-calibrated subject, the position of its first recording in
        ``shards.recordings``.
    """

    def __init__(
        self, shards: ShardSet, selected: np.ndarray, training_mask: np.ndarray | None
    ) -> None:
        # One row for each recording. ``identified`` is False if its subject is unknown.
        identities = people(shards)
        self._has_unknown_subjects = not identities["identified"][selected].all()
        # Recordings belong to one subject if they agree in all three of these columns.
        subject_keys = shards.recordings[["dataset"]].assign(
            person=identities["name"].where(identities["identified"], ""),
            channels=_channel_sets(shards, selected),
        )
        subject_numbers = subject_keys.groupby(["dataset", "person", "channels"]).ngroup()
        subject_of_recording = np.where(selected, subject_numbers, -1)
        recording_of_row = recording_of_rows(shards)
        self.subject_of_row = subject_of_recording[recording_of_row]

        self.rows: dict[int, np.ndarray] = {}
        self.self_calibrated_recordings: list[int] = []
        rows_by_subject = pd.Series(self.subject_of_row).groupby(self.subject_of_row).indices
        rows_by_subject.pop(-1, None)  # the windows of recordings that are not selected
        for subject, rows in rows_by_subject.items():
            if training_mask is not None and training_mask[rows].any():
                self.rows[subject] = rows[training_mask[rows]]
            else:
                self.rows[subject] = rows
                self.self_calibrated_recordings.append(recording_of_row[rows[0]])

    def notes(self) -> list[str]:
        """Return warnings for the user about references that may give a poor calibration."""
        notes = []
        if self.self_calibrated_recordings:
            notes.append(SELF_CALIBRATION_NOTE)
        if self._has_unknown_subjects:
            notes.append(
                "Some recordings have no known subject. Within each dataset, they are calibrated "
                "together, as if they were from one subject."
            )
        n_short = sum(len(rows) < MIN_REFERENCE_WINDOWS for rows in self.rows.values())
        if n_short:
            notes.append(
                f"{n_short:,} subject(s) have fewer than {MIN_REFERENCE_WINDOWS} windows to "
                "calibrate on, so their calibration may be inaccurate. With data.split=transfer, "
                "raise data.target_signal to use more of each target subject's signal."
            )
        return notes


def _channel_sets(shards: ShardSet, selected: np.ndarray) -> np.ndarray:
    """Give each recording a number for its set of channels, or -1 if it is not selected.

    The order and the spelling of the channel names do not affect the number.
    """
    numbers: dict[tuple[str, ...], int] = {}

    @cache
    def number_of(names: tuple[str, ...]) -> int:
        channel_set = tuple(sorted(layout_of(names)))  # layout_of normalises and hashes the names
        return numbers.setdefault(channel_set, len(numbers))  # a new set gets the next number

    set_of_recording = np.full(len(selected), -1)
    for recording in channels_by_recording(shards, selected):
        set_of_recording[recording.position] = number_of(recording.names)
    return set_of_recording
