"""Define the tasks in Table 2 of the EpiNT paper. Seizure prediction is in ``prediction.py``.

Each task has two classes, of which the second is the positive one, and by default scores single
windows. A window's target is the index of its class, or -1 if it is left out. The labels come from
events, or from facts (columns of the tables of channels and recordings).

By default, the clinical event is the positive class. ``definition=released`` follows the authors'
released code instead. There, any overlap with an event counts, and "no seizure" and
"physiological" are the positive classes.

``fact`` looks up a fact for each window, and ``flag`` returns a yes-or-no fact as 1, 0 or NaN. In
``Labels``, ``scored`` marks the windows that get a prediction in a test, and ``findings`` names the
classes that ``omni-fm predict`` reports as events.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from omni_fm.extension import Labels, Seizures, Tables, Task, fact, flag, listing
from omni_fm_tasks.facts import UNITS, require_facts
from omni_fm_tasks.options import DischargeOptions, EpiNTOptions, SeizureOptions
from omni_fm_tasks.overlap import SelectedEvents


class EpiNTTask(Task):
    """Base class of the EpiNT tasks, which are compared by their F1 score.

    The platform calls ``label`` before it splits the data.
    """

    headline = "f1"  # the metric by which models are compared

    def __init__(self, options: EpiNTOptions) -> None:
        self.options = options
        self.unit = UNITS[options.unit]  # what is scored as one item
        self.ignored_labels = options.ignore or ()  # the time of these events is left out
        self.follows_released_code = options.definition == "released"

    def swap_classes_if_released(self, labels: Labels) -> Labels:
        """With ``definition=released``, make the normal class the positive one."""
        if not self.follows_released_code:
            return labels
        note = f"As in EpiNT's released code, {labels.classes[0]} is the positive class."
        return replace(
            labels,
            classes=labels.classes[::-1],
            targets=np.where(labels.targets < 0, -1, 1 - labels.targets),
            findings=labels.classes[1:],  # `predict` still reports the clinical event
            notes=[*labels.notes, note],
        )


class OnsetZone(EpiNTTask):
    """The task ``onset-zone``: whether a window's channel is in the seizure onset zone."""

    def label(self, tables: Tables) -> Labels:
        """Label each window by its channel's fact ``soz``."""
        require_facts(tables, "channels", "soz")
        targets = flag(tables, "channels", "soz").fillna(-1).to_numpy(int)
        return Labels(["other", "onset-zone"], targets)


class Pathology(EpiNTTask):
    """The task ``pathology-detection``: pathological against physiological activity."""

    def label(self, tables: Tables) -> Labels:
        """Label each window by its recording's ``category``. Noise and artifacts are left out."""
        require_facts(tables, "recordings", "category")
        classes = ["physiological", "pathological"]
        categories = fact(tables, "recordings", "category").astype(object)
        targets = pd.Index(classes).get_indexer(categories)
        return self.swap_classes_if_released(Labels(classes, targets))


class _Detection(EpiNTTask):
    options: SeizureOptions | DischargeOptions

    def label_by_overlap(
        self, selected: SelectedEvents, class_name: str, usable: np.ndarray
    ) -> Labels:
        """Label the windows in the mask ``usable``, unless they overlap an event only slightly."""
        min_overlap = 0 if self.follows_released_code else self.options.overlap
        is_positive, is_touched = selected.match_windows(selected.events, min_overlap)
        is_clear = is_positive | ~is_touched
        return Labels(
            ["background", class_name],
            np.where(usable & is_clear, is_positive, -1),
            # `on_all_channels` means that events come from the mean over the channels.
            on_all_channels=selected.on_all_channels,
            notes=selected.notes,
        )


class Discharges(_Detection):
    """The task ``discharge-detection``: whether a window holds an interictal discharge."""

    def label(self, tables: Tables) -> Labels:
        """Label the patients' windows.

        Healthy controls are left out, as in the paper. They would make the background too easy.
        """
        discharges = SelectedEvents(tables, self.options.labels, self.options.unmarked)
        is_patient = (fact(tables, "recordings", "state") != "healthy").to_numpy()
        return self.label_by_overlap(discharges, "discharge", discharges.is_annotated & is_patient)


class SeizureDetection(_Detection):
    """The task ``seizure-detection``: seizure against background."""

    options: SeizureOptions

    def label(self, tables: Tables) -> Labels:
        """Label the windows, and pass on the seizures so that they are also scored as events."""
        seizures = SelectedEvents(
            tables,
            self.options.labels,
            self.options.unmarked,
            are_seizures=True,
            ignored_labels=self.ignored_labels,
        )
        tolerated = None
        if self.options.tolerate:
            tolerated = seizures.with_labels(self.options.tolerate)
            note = f"No event has a label of task.tolerate ({listing(self.options.tolerate)})."
            if len(tolerated):
                note = (
                    f"{len(tolerated):,} events have a label of task.tolerate. Alarms during those "
                    "are not counted as false."
                )
            seizures.notes.append(note)
        labels = replace(
            self.label_by_overlap(seizures, "seizure", seizures.is_annotated),
            scored=seizures.is_annotated,
            seizures=Seizures(["seizure"], seizures.events, tolerated),
        )
        return self.swap_classes_if_released(labels)
