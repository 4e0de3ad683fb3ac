"""Choose the windows of a shard set that each subject is calibrated on.

Here a *subject* is a person with one set of channels, since a calibration fits only those. All of
a dataset's recordings that name no person count as one subject.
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
    """The reference windows of each subject in the ``selected`` recordings.

    A subject's reference is its windows in ``training_mask``. If it has none there, or there is
    no mask, the reference is all of its windows.

    Attributes
    ----------
    subject_of_row : ndarray
        For each row of the index, the subject's number, or -1 if it is not selected.
    rows : dict
        The reference's rows, by subject.
    self_calibrated_recordings : list of int
        The first recording of each subject that has no window in ``training_mask``.
    """

    def __init__(
        self, shards: ShardSet, selected: np.ndarray, training_mask: np.ndarray | None
    ) -> None:
        identities = people(shards)
        self._has_unnamed = not identities["identified"][selected].all()
        table = shards.recordings[["dataset"]].assign(
            person=identities["name"].where(identities["identified"], ""),
            channels=_channel_sets(shards, selected),
        )
        subject_of_recording = np.where(selected, table.groupby(list(table)).ngroup(), -1)
        recording_of_row = recording_of_rows(shards)
        self.subject_of_row = subject_of_recording[recording_of_row]

        self.rows: dict[int, np.ndarray] = {}
        self.self_calibrated_recordings: list[int] = []
        rows_by_subject = pd.Series(self.subject_of_row).groupby(self.subject_of_row).indices
        rows_by_subject.pop(-1, None)
        for subject, rows in rows_by_subject.items():
            if training_mask is not None and training_mask[rows].any():
                self.rows[subject] = rows[training_mask[rows]]
            else:
                self.rows[subject] = rows
                self.self_calibrated_recordings.append(recording_of_row[rows[0]])

    def notes(self) -> list[str]:
        notes = []
        if self.self_calibrated_recordings:
            notes.append(SELF_CALIBRATION_NOTE)
        if self._has_unnamed:
            notes.append(
                "A dataset's records of no known subject are calibrated together, as one subject."
            )
        n_short = sum(len(rows) < MIN_REFERENCE_WINDOWS for rows in self.rows.values())
        if n_short:
            notes.append(
                f"{n_short:,} subject(s) have under {MIN_REFERENCE_WINDOWS} windows to calibrate "
                "on, which is rough. In a transfer, data.target_signal gives a target more."
            )
        return notes


def _channel_sets(shards: ShardSet, selected: np.ndarray) -> np.ndarray:
    """Number the recordings' sets of channels, whatever their order and spelling."""
    numbers: dict[tuple[str, ...], int] = {}

    @cache
    def number_of(names: tuple[str, ...]) -> int:
        return numbers.setdefault(tuple(sorted(layout_of(names))), len(numbers))

    sets = np.full(len(selected), -1)
    for each in channels_by_recording(shards, selected):
        sets[each.position] = number_of(each.names)
    return sets
