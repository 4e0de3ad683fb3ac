"""What a run says about its data: who is in each part, and what a reader must know of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from omni_fm.evaluation.splits import PARTS, Split
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.models.config import Lesson, Stage
from omni_fm.shards.people import people
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.preprocessing import Resolved


class Cohort:
    """The recordings of the shard sets that a recipe's ``data.modality`` admits."""

    def __init__(self, shards: ShardSet, modality: str | None) -> None:
        self.shards, self.recordings, self.who = shards, shards.recordings, people(shards)
        self.usable = np.full(len(self.who), True)
        if modality:
            self.usable = (self.recordings["modality"] == modality).to_numpy()
        if not self.usable.any():
            raise InputError(f"The shard sets hold no {modality} recording. Change data.modality.")

    def preprocessing(self, chosen: np.ndarray) -> list[Resolved]:
        """Return the distinct settings behind the chosen recordings."""
        found: list[Resolved] = []
        modalities, first = self.recordings["modality"].to_numpy(), 0
        for path, manifest in zip(self.shards.paths, self.shards.manifests, strict=True):
            own = slice(first, first := first + manifest["counts"]["recordings"])
            for values in manifest["preprocessing"]:
                settings = validate(Resolved, values, str(path))
                if settings.modality in modalities[own][chosen[own]] and settings not in found:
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
        if not who["identified"].all():
            notes.append(
                "The split is by record, because the data do not say which subject each record "
                "is from. One person may be on both sides of it, which flatters the scores."
            )
        return notes
