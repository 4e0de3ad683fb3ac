"""Define the *fold*: one division of the windows into the *parts* train, validation and test.

A *scheme* is a way to make folds, such as k-fold cross-validation. The class ``Fold`` keeps each
person in one part. Schemes that divide one person's time use subclasses, so a few methods do
nothing here and exist to be overridden.

A *row* is a window's number in the table of all windows. A *mask* is a boolean array with one value
for each window, or for each recording. *Fitting* is all that a model learns from the data. A
*transfer* is the scheme that trains on one population and tests on another, the *target
population*.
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
    """One division into training, validation and test, in which each person is in one part.

    Attributes
    ----------
    labelled : LabelledWindows
        All windows with their labels. ``labelled.targets`` has each window's class number, or -1
        for no label, and ``labelled.cohort`` has the table of recordings.
    scheme : str
        The scheme's name, for the results.
    parts : ndarray, shape (n_recordings,)
        Each recording's part: 0 for train, 1 for validation, 2 for test, or -1 if it is not used.
    held_out : str or None
        The name of the subject or corpus that this fold tests on, if it is a single one.
    notes : list of str
        What a reader of the results must know about the split.
    scores_by_subject : bool
        Whether the main metric is the mean of the subjects' AUCs.
    target_recordings : ndarray of bool, shape (n_recordings,), or None
        In a transfer, a mask of the target population's recordings. Otherwise None.
    adaptation_mask : ndarray of bool, shape (n_windows,), or False
        In a transfer, a mask of the target population's windows whose signal fitting may use.
        Otherwise False, which stands for a mask of no window.
    background_recordings, left_out_recordings : ndarray of bool, shape (n_recordings,), or False
        Masks of the seizure-free corpora in ``data.background`` and ``data.left_out``. The latter
        are in no part.
    is_tested : bool
        False if the user wants a final model, and no test set.
    """

    within_subjects: ClassVar[bool] = False  # whether a person may be in several parts

    labelled: LabelledWindows
    scheme: str
    parts: np.ndarray
    held_out: str | None = None
    notes: list[str] = field(default_factory=list)
    scores_by_subject: bool = False
    target_recordings: np.ndarray | None = None
    adaptation_mask: np.ndarray | bool = False
    background_recordings: np.ndarray | bool = False
    left_out_recordings: np.ndarray | bool = False
    is_tested: bool = True

    # What is in each part

    def window_mask(self, *parts: str) -> np.ndarray:
        """Return a mask of the windows in the named parts, such as ``"train"``."""
        return self._in_parts(parts)[self.labelled.recording_of_window]

    def recording_mask(self, *parts: str) -> np.ndarray:
        """Return a mask of the recordings in the named parts."""
        return self._in_parts(parts)

    @property
    def test_rows(self) -> np.ndarray:
        """The rows that get a prediction in the test."""
        return self.scored_rows("test")

    @property
    def unseen_recordings(self) -> np.ndarray:
        """A mask of the recordings that get scores, and so must stay unseen in any training."""
        return self.recording_mask("test") | self.left_out_recordings

    def scored_rows(self, *parts: str) -> np.ndarray:
        """Return the rows in these parts that the task wants predictions for."""
        # `labelled.scored` marks the windows that get a prediction, with a label or without.
        return np.flatnonzero(self.window_mask(*parts) & self.labelled.scored)

    @property
    def divided_recordings(self) -> np.ndarray:
        """A mask of the recordings that the scheme had to divide among the parts."""
        return self.recording_mask(*PARTS) & np.logical_not(self.background_recordings)

    # What fitting may use

    @property
    def training_mask(self) -> np.ndarray:
        """A mask of the windows whose signal may be used for training, with or without labels."""
        return self.window_mask("train") | self.adaptation_mask

    @property
    def fitted_recordings(self) -> np.ndarray:
        """A mask of the recordings that influence the model, through training or validation."""
        in_training = self.labelled.recordings_of(self.training_mask)
        return self.recording_mask("train", "validation") | in_training

    def labelled_rows(self, part: str, data: FinetuneData, seed: int) -> np.ndarray:
        """Return the rows of a part whose labels may be used for fitting.

        Two settings imitate a shortage of labels. ``data.shots`` is the number of recordings for
        each class that keep their labels, and ``data.label_fraction`` is the share of each class's
        windows that do. The labels are chosen as an annotator would work: through the recordings in
        a random order, and through each recording from its start. With the same ``seed``, a larger
        share includes a smaller one.
        """
        labelled = self.labelled
        rows = np.flatnonzero(self.window_mask(part) & (labelled.targets >= 0))
        if data.label_fraction == 1 and data.shots is None:
            return rows
        random = np.random.default_rng([seed, *b"labels"])
        # A recording's turn is its position in the annotator's order.
        turn_of_recording = random.permutation(len(labelled.cohort.recordings))
        turns = turn_of_recording[labelled.recording_of_window[rows]]
        table = pd.DataFrame({"turn": turns, "class": labelled.targets[rows]}, index=rows)
        table = table.sort_values("turn", kind="stable")
        if data.shots:
            # For each class, number the recordings that have it 1, 2, 3... in order of their turns.
            recording_numbers = table.groupby("class")["turn"].rank(method="dense")
            table = table[recording_numbers <= data.shots]
        by_class = table.groupby("class")["turn"]
        # Keep the first ``budget`` windows of each class. Without the small term, a rounding error
        # would turn 0.07 * 100 into 8.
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
        """Return a mask of the test recordings whose labels are already known from training.

        That can happen only if a person is in several parts, so the mask is all False here. A
        subclass raises an error for such recordings, unless the user has ``allowed`` leakage.
        """
        return np.full(len(self.labelled.cohort.recordings), False)

    def check_self_calibration(self, recordings: list[int]) -> None:
        """Refuse calibration on test windows, if the scheme forbids it. This class allows it.

        Some models are *calibrated* to each subject, for example by whitening with that subject's
        signal. ``recordings`` are the numbers of recordings whose subject has no training window to
        use for this.
        """
        return

    # The test

    def predictions(self, outputs: Mapping[str, MethodOutput]) -> Predictions:
        """Turn the probabilities for ``test_rows`` into predictions.

        ``outputs`` has an entry for the model and for each baseline. There is one prediction for
        each thing that the task scores, such as a window or a whole channel.
        """
        return make_predictions(self.labelled, self.test_rows, outputs, self.within_subjects)

    def score(self, predictions: Predictions) -> scoring.Scores:
        """Compute the metrics of the test predictions."""
        return scoring.score(self.labelled, predictions, self.scores_by_subject)

    def windows_to_map(self) -> pd.DataFrame | None:
        """Choose windows for the report's 2-D plot of embeddings. Only a transfer has that plot."""
        return None

    def describe(self, rows_by_part: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Return the entry ``split`` of ``results.json``: each part's subjects and windows."""
        labelled, identities = self.labelled, self.labelled.cohort.identities
        parts = {}
        for part, rows in rows_by_part.items():
            if not len(rows):
                continue
            class_numbers = labelled.targets[rows]
            class_numbers = class_numbers[class_numbers >= 0]
            counts = np.bincount(class_numbers, minlength=len(labelled.classes)).tolist()
            parts[part] = {
                "subjects": sorted(identities["name"][labelled.recordings_of(rows)].unique()),
                "windows": len(rows),
                "class_counts": dict(zip(labelled.classes, counts, strict=True)),
            }
        # If the data do not say who a recording is from, the split is only by recording.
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
            f"No training subject has the class {missing}{when}. Add data that have it, leave the "
            "class out of the task, or choose another data.split."
        )


def require_test_labels(folds: list[Fold]) -> None:
    """Refuse a split in which no fold has a labelled test window or channel to score."""
    if not any((fold.labelled.items(fold.test_rows).targets >= 0).any() for fold in folds):
        raise InputError(
            "The split leaves nothing with a label to test on. Add data, so that training can "
            "spare some of each class, or choose another data.split."
        )


def unused_test_share_notes(data: FinetuneData, scheme: str) -> list[str]:
    """Return a note if the user has set ``data.test``. Schemes that ignore it call this."""
    if data.test == FinetuneData().test:
        return []
    return [f"data.test has no effect on a split that is {scheme}."]
