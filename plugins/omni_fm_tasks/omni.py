"""Omni-iEEG's tasks on events, anatomy and states (its section 4.1 and Appendix C)."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, Task, Unit, fact
from omni_fm_tasks import AnatomyOptions, ColumnOptions, IgnoreOptions
from omni_fm_tasks.column import Column
from omni_fm_tasks.facts import RECORDING, centre_fact, interictal, require, whole_minutes

CHANNEL = Unit("channel", ("recording", "channel"))
KINDS = ["artifact", "hfo", "spike-hfo"]


class Hfo(Task):
    unit = Unit("event")

    def __init__(self, options: IgnoreOptions) -> None:
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        targets = pd.Index(KINDS).get_indexer(centre_fact(tables, "kind").astype(object))
        if (targets < 0).all():
            raise InputError(
                f"No window is centred on an event whose fact `kind` is {', '.join(KINDS)}. "
                "Shard Omni-iEEG with --spec omni-ieeg-waveforms."
            )
        return Labels(KINDS, targets, findings=KINDS[1:])


class Anatomy(Task):
    unit = CHANNEL

    def __init__(self, options: AnatomyOptions) -> None:
        self.count, self.column = options.classes, {5: "lobe", 12: "region"}[options.classes]
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        require(tables, "channels", self.column)
        labels = Column(ColumnOptions(column=self.column, table="channels")).label(tables)
        targets = np.where(interictal(tables) & whole_minutes(tables), labels.targets, -1)
        note = f"These data have {len(labels.classes)} classes, where the paper has {self.count}."
        return replace(labels, targets=targets, notes=[note] * (len(labels.classes) != self.count))


class _State(Task):
    """Each minute has its recording's class, and the mean probability of all its channels.

    Where Omni-iEEG's table for the task is there, it chooses the recordings and splits them.
    """

    unit = Unit("one-minute multi-channel window", ("recording", "onset"), 60)
    shows_test_threshold = True
    NAME: ClassVar[str]
    FACT: ClassVar[str]
    CLASSES: ClassVar[list[str]]

    def __init__(self, options: IgnoreOptions) -> None:
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        require(tables, "recordings", self.FACT)
        recordings, split = tables.recordings, None
        state = recordings[self.FACT].astype(object)
        if (listed := fact(tables, "recordings", f"{self.NAME}_label", recordings)).notna().any():
            # The recordings whose state is known show what the table's labels stand for.
            meaning = pd.DataFrame({"label": listed, "state": state}).dropna().drop_duplicates()
            if meaning["label"].duplicated().any() or meaning["state"].duplicated().any():
                raise InputError(
                    f"The recordings' {self.NAME}_label disagrees with their {self.FACT}. "
                    "Correct one of them in tables.recordings."
                )
            state = listed.map(meaning.set_index("label")["state"])
            split = recordings[f"{self.NAME}_split"].replace({"val": "validation"})
            if not split[listed.notna()].isin(["train", "validation", "test"]).all():
                raise InputError(f"Give each {self.NAME}_split as train, validation or test.")
        stated = recordings[RECORDING].assign(state=state)
        states = tables.index[RECORDING].merge(stated, how="left")["state"]
        targets = pd.Index(self.CLASSES).get_indexer(states.astype(object))
        note = (
            "Omni-iEEG's table for this task is not here, so its choice of recordings is unknown."
        )
        return Labels(
            self.CLASSES,
            np.where(whole_minutes(tables), targets, -1),
            split=split,
            on_all_channels=True,
            notes=[note] * (split is None),
        )


class Ictal(_State):
    NAME, FACT, CLASSES = "ictal", "state", ["interictal", "ictal"]


class Sleep(_State):
    NAME, FACT, CLASSES = "sleep", "vigilance", ["awake", "asleep"]
