"""The tasks of the EpiNT paper's Table 2, but for seizure prediction. Each scores single windows.

The clinical event is the positive class. ``definition=released`` follows the authors' code, in
which any overlap with an event counts, and "no seizure" and "physiological" are the positive ones.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from omni_fm.extension import Labels, Seizures, Tables, Task, fact, flag
from omni_fm_tasks import DischargeOptions, EpiNTOptions, SeizureOptions
from omni_fm_tasks.event import Marks
from omni_fm_tasks.facts import UNITS, require


class EpiNTTask(Task):
    headline = "f1"

    def __init__(self, options: EpiNTOptions) -> None:
        self.options, self.unit = options, UNITS[options.unit]
        self.ignored_labels = options.ignore or ()
        self.released = options.definition == "released"

    def swapped_if_released(self, labels: Labels) -> Labels:
        if not self.released:
            return labels
        note = f"As in EpiNT's released code, {labels.classes[0]} is the positive class."
        return replace(
            labels,
            classes=labels.classes[::-1],
            targets=np.where(labels.targets < 0, -1, 1 - labels.targets),
            findings=labels.classes[1:],
            notes=[*labels.notes, note],
        )


class OnsetZone(EpiNTTask):
    def label(self, tables: Tables) -> Labels:
        require(tables, "channels", "soz")
        targets = flag(tables, "channels", "soz").fillna(-1).to_numpy(int)
        return Labels(["other", "onset-zone"], targets)


class Pathology(EpiNTTask):
    """Segments of line noise and of artifacts are left out."""

    def label(self, tables: Tables) -> Labels:
        require(tables, "recordings", "category")
        classes = ["physiological", "pathological"]
        targets = pd.Index(classes).get_indexer(
            fact(tables, "recordings", "category").astype(object)
        )
        return self.swapped_if_released(Labels(classes, targets))


class _Detection(EpiNTTask):
    options: SeizureOptions | DischargeOptions

    def detect(self, marks: Marks, name: str, usable: np.ndarray) -> Labels:
        has, touches = marks.overlap(marks.events, 0 if self.released else self.options.overlap)
        return Labels(
            ["background", name],
            np.where(usable & (has | ~touches), has, -1),
            on_all_channels=marks.on_all_channels,
            notes=marks.notes,
        )


class Discharges(_Detection):
    """Healthy controls are left out, as in the paper: they would make the background easy."""

    def label(self, tables: Tables) -> Labels:
        marks = Marks(tables, self.options.labels, self.options.unmarked)
        patients = (fact(tables, "recordings", "state") != "healthy").to_numpy()
        return self.detect(marks, "discharge", marks.known & patients)


class SeizureDetection(_Detection):
    def label(self, tables: Tables) -> Labels:
        marks = Marks(
            tables,
            self.options.labels,
            self.options.unmarked,
            of_seizures=True,
            ignored=self.ignored_labels,
        )
        labels = self.detect(marks, "seizure", marks.known)
        seizures = Seizures(["seizure"], marks.events)
        return self.swapped_if_released(replace(labels, scored=marks.known, seizures=seizures))
