"""One division of the labelled windows into training, validation and test: a *fold*.

``Fold`` keeps each person in one part. The schemes that split a person's time have subclasses,
which override what differs. A *row* is a window's row in the shard sets' index.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from omni_fm.evaluation import scoring
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.methods import MethodOutput
from omni_fm.evaluation.predictions import Predictions, make_predictions
from omni_fm.extension.errors import InputError, listing
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits.population import PARTS


@dataclass(frozen=True)
class Fold:
    """A split by people.

    Attributes
    ----------
    labelled : LabelledWindows
    scheme : str
        The scheme's name, for the results.
    parts : ndarray, shape (n_recordings,)
        Each recording's position in PARTS, or -1 if it is not used.
    held_out : str or None
        The name of the subject or corpus that this fold tests on, if it is a single one.
    notes : list of str
        What a reader of the results must know about the split.
    scores_by_subject : bool
        Whether the headline metric is the mean of the subjects' AUCs.
    """

    within_subjects: ClassVar[bool] = False  # whether a person may be in several parts

    labelled: LabelledWindows
    scheme: str
    parts: np.ndarray
    held_out: str | None = None
    notes: list[str] = field(default_factory=list)
    scores_by_subject: bool = False

    # What is in each part

    def window_mask(self, *parts: str) -> np.ndarray:
        return self._in_parts(parts)[self.labelled.recording_of_window]

    def recording_mask(self, *parts: str) -> np.ndarray:
        return self._in_parts(parts)

    @property
    def test_rows(self) -> np.ndarray:
        """The rows that get a prediction in the test."""
        return self.scored_rows("test")

    def scored_rows(self, *parts: str) -> np.ndarray:
        return np.flatnonzero(self.window_mask(*parts) & self.labelled.scored)

    @property
    def divided_recordings(self) -> np.ndarray:
        """Mark the recordings that the scheme had to divide among the parts."""
        return self.recording_mask(*PARTS)

    # What fitting may use

    @property
    def target_recordings(self) -> np.ndarray | None:
        """Mark the recordings that the model is adapted to, if it is adapted to some."""
        return None

    @property
    def adaptation_mask(self) -> np.ndarray:
        """Mark those recordings' windows that fitting may use without their labels."""
        return np.full(len(self.labelled.targets), False)

    @property
    def training_mask(self) -> np.ndarray:
        """Mark the windows whose signal fitting may use."""
        return self.window_mask("train") | self.adaptation_mask

    @property
    def fitted_recordings(self) -> np.ndarray:
        """Mark the recordings that have any influence on the model."""
        in_training = self.labelled.recordings_of(self.training_mask)
        return self.recording_mask("train", "validation") | in_training

    def labelled_rows(self, part: str, data: FinetuneData, seed: int) -> np.ndarray:
        """Return the rows of a part whose labels may be learnt from.

        With ``data.label_fraction`` or ``data.shots``, each class gets its few labels as an
        annotator would give them: recording by recording, each from its start. The labels of a
        smaller budget are among those of a larger one.
        """
        labelled = self.labelled
        rows = np.flatnonzero(self.window_mask(part) & (labelled.targets >= 0))
        if data.label_fraction == 1 and data.shots is None:
            return rows
        random = np.random.default_rng([seed, *b"labels"])
        turn_of_recording = random.permutation(len(labelled.cohort.recordings))
        turns = turn_of_recording[labelled.recording_of_window[rows]]
        table = pd.DataFrame({"turn": turns, "target": labelled.targets[rows]}, index=rows)
        table = table.sort_values("turn", kind="stable")
        if data.shots:
            table = table[table.groupby("target")["turn"].rank(method="dense") <= data.shots]
        by_class = table.groupby("target")["turn"]
        # The small term stops 0.1 × 30 from being rounded up to 4.
        budget = np.ceil(data.label_fraction * by_class.transform("size") - 1e-9).clip(lower=1)
        return np.sort(table.index[by_class.cumcount() < budget])

    # Checks before fitting

    def require_all_classes(self, train_rows: np.ndarray) -> None:
        """Refuse a fold whose training windows lack a class."""
        classes = self.labelled.classes
        counts = np.bincount(self.labelled.targets[train_rows], minlength=len(classes))
        missing = [name for name, count in zip(classes, counts, strict=True) if not count]
        if missing:
            raise InputError(self._missing_class_message(listing(missing), len(train_rows)))

    def trivially_leaking(self, allowed: bool) -> np.ndarray:
        """Mark, or refuse, the test recordings whose labels training already gives away."""
        return np.full(len(self.labelled.cohort.recordings), False)

    def check_self_calibration(self, recordings: list[int]) -> None:
        """Refuse, if the scheme forbids it, recordings that only test windows could calibrate."""
        return

    # The test

    def predictions(self, outputs: Mapping[str, MethodOutput]) -> Predictions:
        """Turn each method's output for ``test_rows`` into predictions for the task's items."""
        return make_predictions(self.labelled, self.test_rows, outputs, self.within_subjects)

    def score(self, predictions: Predictions) -> scoring.Scores:
        return scoring.score(self.labelled, predictions, self.scores_by_subject)

    def windows_to_map(self) -> pd.DataFrame | None:
        """Choose the windows whose embeddings the report should draw, if there are any."""
        return None

    def describe(self, rows_by_part: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Return the entry ``split`` of ``results.json``: each part's subjects and windows."""
        labelled, identities = self.labelled, self.labelled.cohort.identities
        parts = {}
        for part, rows in rows_by_part.items():
            if not len(rows):
                continue
            targets = labelled.targets[rows]
            counts = np.bincount(targets[targets >= 0], minlength=len(labelled.classes)).tolist()
            parts[part] = {
                "subjects": sorted(identities["name"][labelled.recordings_of(rows)].unique()),
                "windows": len(rows),
                "class_counts": dict(zip(labelled.classes, counts, strict=True)),
            }
        by = "subject" if identities["identified"][self.divided_recordings].all() else "record"
        return {"by": by, "scheme": self.scheme, "parts": parts}

    def _in_parts(self, parts: tuple[str, ...]) -> np.ndarray:
        return np.isin(self.parts, [PARTS.index(part) for part in parts])

    def _missing_class_message(self, missing: str, n_train_rows: int) -> str:
        when = f" when {self.held_out} is left out" if self.held_out else ""
        if not n_train_rows:
            return (
                f"Everyone is tested on{when}, so no one is left to train on. "
                "Choose another data.split."
            )
        return (
            f"No training subject has the class {missing}{when}. Add data that have it, leave it "
            "out of the task, or choose another data.split."
        )


def require_test_labels(folds: list[Fold]) -> None:
    """Refuse a split that has nothing to score."""
    if not any((fold.labelled.items(fold.test_rows).targets >= 0).any() for fold in folds):
        raise InputError(
            "The split leaves nothing with a label to test on. Add data, so that training can "
            "spare some of each class, or choose another data.split."
        )


def unused_test_share_notes(data: FinetuneData, scheme: str) -> list[str]:
    """For a scheme that does not read ``data.test``: say so, if the user has set it."""
    if data.test == FinetuneData().test:
        return []
    return [f"data.test has no effect on a split that is {scheme}."]
