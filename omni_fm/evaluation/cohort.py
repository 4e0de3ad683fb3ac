"""Select the recordings that a run may use, and describe the limits of those data.

A *shard set* is a stored collection of windows, with tables of its subjects and recordings. A
*recipe* is the YAML file with a run's settings. The *cohort* is the recordings that the recipe's
section ``data`` selects. Every mask here has one value for each recording of the shard sets,
selected or not.
"""

import logging
import re
from collections.abc import Sequence
from copy import copy
from fnmatch import translate
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.tasks import Tables
from omni_fm.models.config import StageName, TrainingStage
from omni_fm.recipes.schemas import Selection
from omni_fm.shards.people import people
from omni_fm.shards.shard_set import ShardSet
from omni_fm.shards.table_subset import TableSubset
from omni_fm.signals.faults import FAULTS

log = logging.getLogger(__name__)


class Cohort:
    """The recordings of the shard sets, and which of them a recipe's ``data`` selects.

    Attributes
    ----------
    shards : ShardSet
    recordings : DataFrame
        The shard sets' table of recordings.
    identities : DataFrame
        Who each recording is from, as ``omni_fm.shards.people`` works it out. ``name`` is
        ``dataset/subject``, and ``person`` is the same for all the names of one person.
    usable : ndarray of bool
        Marks the selected recordings.
    """

    def __init__(self, shards: ShardSet, selection: Selection) -> None:
        self.shards = shards
        self.recordings = shards.recordings
        self.identities = people(shards)
        self.usable = np.full(len(self.recordings), True)
        if selection.modality:
            self.usable &= (self.recordings["modality"] == selection.modality).to_numpy()
        if selection.datasets:
            self.usable &= _matching("dataset", selection.datasets, self.recordings["dataset"])
        subject_names = self.recordings["subject"], self.identities["name"]
        if selection.subjects:
            self.usable &= _matching("subject", selection.subjects, *subject_names)
        if selection.exclude_subjects:
            excluded = _matching("subject", selection.exclude_subjects, *subject_names)
            self.usable &= ~same_person(self.identities["person"], excluded)
        if not self.usable.any():
            keys = selection.model_dump(include=set(Selection.model_fields), exclude_defaults=True)
            conditions = " and ".join(f"data.{key}={value}" for key, value in keys.items())
            raise InputError(
                f"No recording in the shard sets fits {conditions}. Select less narrowly."
            )

    @cached_property
    def tables(self) -> Tables:
        """The tables of the selected recordings alone, as a task gets them."""
        return TableSubset(self.shards, self.usable)

    def narrowed_to(self, recordings: np.ndarray) -> Self:
        """Return a cohort that selects only those of this one's recordings that are in a mask."""
        narrowed = copy(self)
        narrowed.usable = self.usable & recordings
        vars(narrowed).pop("tables", None)  # the cached tables are those of the wider selection
        return narrowed

    def in_corpora(self, patterns: Sequence[str]) -> np.ndarray:
        """Mark the usable recordings whose dataset matches a pattern."""
        return self.usable & _matching("dataset", patterns, self.recordings["dataset"])

    def named(self, patterns: Sequence[str]) -> np.ndarray:
        """Mark the usable recordings whose subject or dataset matches a pattern."""
        names = self.recordings["subject"], self.identities["name"], self.recordings["dataset"]
        return self.usable & _matching("subject or dataset", patterns, *names)

    def recording_column(self, column: str, recipe_key: str) -> pd.Series:
        """Return, for each recording, a column of the table of recordings or of subjects.

        ``recipe_key`` is the setting that named the column, for the error message.
        """
        table = self.recordings.merge(
            self.shards.subjects,
            on=["dataset", "subject"],
            how="left",
            suffixes=("", "_of_subject"),
        )
        if column not in table:
            raise InputError(f"{recipe_key}: {unknown('column', column, table.columns)}")
        return table[column]

    def training_stage(self, stage: StageName, used: np.ndarray, n_windows: int) -> TrainingStage:
        """Describe a training on the recordings in the mask ``used``, for the model's history."""
        datasets = sorted(self.recordings["dataset"][used].unique())
        simulated = bool(self.identities["simulated"][used].any())
        return TrainingStage(stage=stage, datasets=datasets, windows=n_windows, simulated=simulated)

    def dropped_window_notes(self, tested: np.ndarray) -> list[str]:
        """Report how many windows of the ``tested`` recordings were never stored in the shards.

        Those windows were partly flat, missing or saturated, and may well be the hard cases.
        """
        counts = self.recordings.loc[tested, list(FAULTS)].sum()
        if not counts.any():
            return []
        faults = " or ".join(counts.index[counts > 0])
        return [
            f"{counts.sum():,} windows of the test recordings are partly {faults}. They are not "
            "in the shard sets, so only the scores by event include them."
        ]

    def notes(self, used: np.ndarray, divided: np.ndarray | bool = True) -> list[str]:
        """Return warnings about simulated data, repeated signals and unknown subjects.

        ``used`` marks the recordings of the run. ``divided`` marks those that the split had to
        divide into training, validation and test, and True means all. The notes go into the model
        card, which may be shared, so they name no subject.
        """
        identities = self.identities[used]
        notes = []
        if identities["simulated"].any():
            amount = "The" if identities["simulated"].all() else "Some of the"
            notes.append(
                f"{amount} data are simulated. Results on them say nothing about patients."
            )
        copies = identities[identities["signal"].duplicated()]
        if len(copies):
            notes.append(f"{len(copies):,} recording(s) repeat another's signal, and count twice.")
            twins = identities["recording"][identities["signal"] == copies["signal"].iloc[0]]
            log.warning("%s hold the same signal.", listing(twins.str.replace("//", "/", n=1), 3))
        if not self.identities["identified"][used & divided].all():
            notes.append(
                "The split is by record, because the data do not say which subject each record "
                "is from. One person may be on both sides of it, which flatters the scores."
            )
        return notes


def same_person(person: pd.Series, marked: np.ndarray | pd.Series) -> np.ndarray:
    """Extend a mask of recordings to all the recordings of the same people."""
    return person.isin(person[marked]).to_numpy()


def _matching(noun: str, patterns: Sequence[str], *columns: pd.Series) -> np.ndarray:
    """Mark the rows in which any wildcard pattern matches any of the columns.

    A pattern that matches no row is refused. ``noun`` says in that message what was looked for.
    """
    marks = np.full(len(columns[0]), False)
    for pattern in patterns:
        matches = re.compile(translate(pattern), re.I).match
        by_column = [column.isin(list(filter(matches, column.unique()))) for column in columns]
        matched = np.any(by_column, axis=0)
        if not matched.any():
            raise InputError(f"The recipe's data: {unknown(noun, pattern, columns[0])}")
        marks |= matched
    return marks
