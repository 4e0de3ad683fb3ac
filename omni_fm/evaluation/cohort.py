"""What a run says about its data: who is in each part, and what a reader must know of them."""

import logging
import re
from collections.abc import Sequence
from fnmatch import translate
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.splits import PARTS, Split
from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.options import validate
from omni_fm.extension.tasks import Tables
from omni_fm.models.config import Lesson, Stage
from omni_fm.recipes.schemas import Selection
from omni_fm.shards.people import people
from omni_fm.shards.shard_set import ShardSet
from omni_fm.shards.table_subset import TableSubset
from omni_fm.signals.faults import FAULTS
from omni_fm.signals.preprocessing import Resolved

log = logging.getLogger(__name__)


def _matching(what: str, patterns: Sequence[str], *columns: pd.Series) -> np.ndarray:
    """Mark the rows that some pattern matches. A pattern that matches none is a mistake."""
    marks = np.full(len(columns[0]), False)
    for pattern in patterns:
        fits = re.compile(translate(pattern), re.I).match
        found = np.any([own.isin(list(filter(fits, own.unique()))) for own in columns], axis=0)
        if not found.any():
            raise InputError(f"The recipe's data: {unknown(what, pattern, columns[0])}")
        marks |= found
    return marks


class Cohort:
    """The recordings of the shard sets, of which ``usable`` marks those that a recipe selects."""

    def __init__(self, shards: ShardSet, selection: Selection) -> None:
        self.shards, self.recordings, self.who = shards, shards.recordings, people(shards)
        sizes = [manifest["counts"]["recordings"] for manifest in shards.manifests]
        self.shard_set = np.repeat(np.arange(len(sizes)), sizes)
        self.usable = np.full(len(self.who), True)
        if selection.modality:
            self.usable &= (self.recordings["modality"] == selection.modality).to_numpy()
        if selection.datasets:
            self.usable &= _matching("dataset", selection.datasets, self.recordings["dataset"])
        names = self.recordings["subject"], self.who["name"]
        if selection.subjects:
            self.usable &= _matching("subject", selection.subjects, *names)
        if selection.exclude_subjects:
            named = _matching("subject", selection.exclude_subjects, *names)
            self.usable &= ~self.who["person"].isin(self.who["person"][named]).to_numpy()
        if not self.usable.any():
            given = selection.model_dump(include=set(Selection.model_fields), exclude_defaults=True)
            asked = " and ".join(f"data.{key}={value}" for key, value in given.items())
            raise InputError(f"No recording in the shard sets fits {asked}. Select less narrowly.")

    @cached_property
    def tables(self) -> Tables:
        return TableSubset(self.shards, self.usable)

    def named(self, patterns: Sequence[str]) -> np.ndarray:
        """Mark the usable recordings whose subject or dataset a pattern matches."""
        names = self.recordings["subject"], self.who["name"], self.recordings["dataset"]
        return self.usable & _matching("subject or dataset", patterns, *names)

    def fact(self, column: str, key: str) -> pd.Series:
        """Return a fact of each recording or of its subject. The recipe's ``key`` names it."""
        table = self.recordings.merge(
            self.shards.subjects,
            on=["dataset", "subject"],
            how="left",
            suffixes=("", "_of_subject"),
        )
        if column not in table:
            raise InputError(f"{key}: {unknown('column', column, table.columns)}")
        return table[column]

    def preprocessing(self, chosen: np.ndarray) -> list[Resolved]:
        """Return the distinct settings behind the chosen recordings."""
        found: list[Resolved] = []
        for number, manifest in enumerate(self.shards.manifests):
            modalities = set(self.recordings["modality"][chosen & (self.shard_set == number)])
            for values in manifest["preprocessing"]:
                # A model does not use these names, and they may hold a subject's.
                unused = ("exclude", *["channels"] * (not values.get("multichannel")))
                kept = {key: value for key, value in values.items() if key not in unused}
                settings = validate(Resolved, kept, self.shards.paths[number])
                if settings.modality in modalities and settings not in found:
                    found.append(settings)
        return found

    def lesson(self, stage: Stage, chosen: np.ndarray, windows: int) -> Lesson:
        datasets = sorted(self.recordings["dataset"][chosen].unique())
        simulated = bool(self.who["simulated"][chosen].any())
        return Lesson(stage=stage, datasets=datasets, windows=windows, simulated=simulated)

    def describe(self, split: Split) -> dict[str, Any]:
        parts = {
            part: {
                "subjects": sorted(self.who["name"][split[part]].unique()),
                "windows": int(self.recordings["windows"][split[part]].sum()),
            }
            for part in PARTS
            if split[part].any()
        }
        by = "subject" if self.who["identified"][~split[""]].all() else "record"
        return {"by": by, "scheme": "official" if split.official else "hold-out", "parts": parts}

    def unscored(self, tested: np.ndarray) -> list[str]:
        """Tell of the windows that sharding dropped, which may well be the hard ones."""
        counts = self.recordings.loc[tested, list(FAULTS)].sum()
        faults = " or ".join(counts.index[counts > 0])
        note = (
            f"{counts.sum():,} windows of the test recordings are partly {faults}. They are not "
            "in the shard sets, and count in no score but those by event."
        )
        return [note] * bool(faults)

    def notes(self, used: np.ndarray, divided: np.ndarray | bool = True) -> list[str]:
        """They go into the model card, and so name no one."""
        who, notes = self.who[used], []
        if who["simulated"].any():
            amount = "The" if who["simulated"].all() else "Some of the"
            notes.append(
                f"{amount} data are simulated. Results on them say nothing about patients."
            )
        if len(copies := who[who["signal"].duplicated()]):
            notes.append(f"{len(copies):,} recording(s) repeat another's signal, and count twice.")
            alike = who["recording"][who["signal"] == copies["signal"].iloc[0]]
            log.warning("%s hold the same signal.", listing(alike.str.replace("//", "/", n=1), 3))
        if not self.who["identified"][used & divided].all():
            notes.append(
                "The split is by record, because the data do not say which subject each record "
                "is from. One person may be on both sides of it, which flatters the scores."
            )
        return notes
