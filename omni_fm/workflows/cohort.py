"""What a run says about its data: who is in each part, and what a reader must know of them."""

from collections.abc import Sequence
from fnmatch import translate
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.splits import PARTS, Split
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.options import validate
from omni_fm.models.config import Lesson, Stage
from omni_fm.recipes.schemas import Selection
from omni_fm.shards.people import people
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.preprocessing import Resolved


def _matching(what: str, patterns: Sequence[str], *columns: pd.Series) -> np.ndarray:
    """Mark the rows that some pattern matches. A pattern that matches none is a mistake."""
    marks = np.full(len(columns[0]), False)
    for pattern in patterns:
        found = np.any(
            [names.str.match(translate(pattern), case=False) for names in columns], axis=0
        )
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

    def preprocessing(self, chosen: np.ndarray) -> list[Resolved]:
        """Return the distinct settings behind the chosen recordings."""
        found: list[Resolved] = []
        for number, manifest in enumerate(self.shards.manifests):
            modalities = set(self.recordings["modality"][chosen & (self.shard_set == number)])
            for values in manifest["preprocessing"]:
                settings = validate(Resolved, values, self.shards.paths[number])
                if settings.modality in modalities and settings not in found:
                    found.append(settings)
        return found

    def lesson(self, stage: Stage, chosen: np.ndarray, windows: int) -> Lesson:
        datasets = sorted(self.recordings["dataset"][chosen].unique())
        simulated = bool(self.who["simulated"][chosen].any())
        return Lesson(stage=stage, datasets=datasets, windows=windows, simulated=simulated)

    def describe(
        self, split: Split, class_counts: np.ndarray | None = None, classes: Sequence[str] = ()
    ) -> dict[str, Any]:
        """Count each part. With ``class_counts``, only labelled windows count."""
        parts = {}
        for part in (part for part in PARTS if split[part].any()):
            chosen = split[part]
            parts[part] = {
                "subjects": sorted(self.who["name"][chosen].unique()),
                "windows": int(self.recordings["windows"][chosen].sum()),
            }
            if class_counts is not None:
                counts = class_counts[chosen].sum(axis=0).tolist()
                parts[part] |= {
                    "windows": sum(counts),
                    "class_counts": dict(zip(classes, counts, strict=True)),
                }
        by = "subject" if self.who["identified"][~split[""]].all() else "record"
        return {"by": by, "official": split.official, "parts": parts}

    def notes(self, split: Split) -> list[str]:
        who, notes = self.who[~split[""]], []
        if who["simulated"].any():
            amount = "The" if who["simulated"].all() else "Some of the"
            notes.append(
                f"{amount} data are simulated. Results on them say nothing about patients."
            )
        if copies := len(repeated := who["recording"][who["checksum"].duplicated()]):
            example = repeated.iloc[0].replace("//", "/", 1)
            notes.append(
                f"{copies:,} recording(s), such as {example}, repeat a file, and count twice."
            )
        if not who["identified"].all():
            notes.append(
                "The split is by record, because the data do not say which subject each record "
                "is from. One person may be on both sides of it, which flatters the scores."
            )
        return notes
