"""Labels windows by a task, and scores probabilities beside the baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation import metrics
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import Choice
from omni_fm.extension.tasks import Task
from omni_fm.models.config import ModelConfig
from omni_fm.shards.people import recording_of_rows
from omni_fm.workflows.cohort import Cohort


@dataclass(frozen=True)
class Labelled:
    task: Task
    cohort: Cohort
    classes: list[str]
    targets: np.ndarray  # for each window; -1 if it has no label
    recording: np.ndarray  # for each window

    @property
    def counts(self) -> np.ndarray:
        """Count the labelled windows, (recordings, classes)."""
        shape = len(self.cohort.who), len(self.classes)
        known = self.targets >= 0
        cells = self.recording[known].astype(np.int64) * shape[1] + self.targets[known]
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    def rows(self, recordings: np.ndarray) -> np.ndarray:
        return np.flatnonzero(recordings[self.recording] & (self.targets >= 0))


def label(choice: Choice, cohort: Cohort, classes: Sequence[str] | None = None) -> Labelled:
    """Label the cohort's windows. Given a model's ``classes``, number the labels as it does."""
    task: Task = registry.build("task", choice)
    labels = task.label(cohort.shards)
    recording = recording_of_rows(cohort.shards)
    targets = np.where(cohort.usable[recording], labels.targets, -1).astype(np.int64)
    found = [str(name) for name in labels.classes]
    present = [found[k] for k in np.unique(targets[targets >= 0])]
    if len(present) < (1 if classes else 2):
        what = f"only the class {present[0]}" if present else "no labelled window"
        raise InputError(
            f"The task {choice.name} finds {what} in these shard sets. Check its options."
        )
    if classes is None:
        return Labelled(task, cohort, found, targets, recording)
    if foreign := [name for name in present if name not in classes]:
        raise InputError(
            f"These shard sets have the class {listing(foreign)}, and the model knows only "
            f"{listing(classes)}. Label the data with the model's classes."
        )
    if len(found) == 2 and found == list(classes)[::-1]:
        raise InputError(
            f"The task makes {found[1]} the positive class, and the model has {classes[1]}. "
            f"Order the task's classes as {listing(classes)}, or fine-tune again."
        )
    renumbered = np.append(pd.Index(classes).get_indexer(found), -1)[targets]
    return Labelled(task, cohort, list(classes), renumbered, recording)


def score(
    labelled: Labelled,
    rows: np.ndarray,
    config: ModelConfig,
    probabilities: np.ndarray,
    baselines: Mapping[str, np.ndarray],
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the scores for ``results.json``, and a prediction for each scored unit."""
    if not np.isfinite(probabilities).all():
        raise InputError("The model's output is not finite. Train it again, with a lower train.lr.")
    majority = np.eye(len(labelled.classes))[np.full(len(rows), np.argmax(config.class_counts))]
    scores, predictions = _score_one(labelled, rows, probabilities, config.threshold)
    targets, predicted = (
        pd.Index(labelled.classes).get_indexer(predictions[column])
        for column in ("label", "predicted")
    )
    return {
        "classes": labelled.classes,
        "positive": labelled.classes[1] if len(labelled.classes) == 2 else None,
        "unit": " and ".join(labelled.task.unit) or "window",
        "metrics": scores,
        "baselines": {
            name: _score_one(labelled, rows, given, None)[0]
            for name, given in {"majority": majority, **baselines}.items()
        },
        "confusion": metrics.confusion(targets, predicted, len(labelled.classes)),
        "notes": metrics.absent_classes(targets, labelled.classes),
    }, predictions


def _score_one(
    labelled: Labelled, rows: np.ndarray, probabilities: np.ndarray, threshold: float | None
) -> tuple[dict[str, float | None], pd.DataFrame]:
    shards, classes = labelled.cohort.shards, np.array(labelled.classes, object)
    table = shards.index.iloc[rows].rename_axis("row").reset_index()
    targets = labelled.targets[rows]
    if labelled.task.unit:
        keys = [c for c in table if c in _keys(labelled.task.unit)]
        unit = table.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
        _, firsts = np.unique(unit, return_index=True)
        if (targets != targets[firsts][unit]).any():
            raise InputError(
                f"The task scores each {' and '.join(labelled.task.unit)} as one, but the windows "
                "of one have different labels. Score a smaller unit."
            )
        probabilities = pd.DataFrame(probabilities).groupby(unit).mean().to_numpy()
        table, targets = table.loc[firsts, keys].reset_index(drop=True), targets[firsts]
    predicted = metrics.decide(probabilities, threshold)
    table = table.assign(label=classes[targets], predicted=classes[predicted])
    table = table.join(pd.DataFrame(probabilities, columns=[f"p_{name}" for name in classes]))
    own = labelled.task.metrics(table, shards)
    defined = {name: float(value) if np.isfinite(value) else None for name, value in own.items()}
    return metrics.score(targets, probabilities, predicted) | defined, table


def _keys(unit: Sequence[str]) -> set[str]:
    """A channel's or a recording's name means something only within its subject and dataset."""
    return {"dataset", "subject", *unit}
