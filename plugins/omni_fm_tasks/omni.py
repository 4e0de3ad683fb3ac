"""Define the Omni-iEEG paper's tasks on events, anatomy and states (section 4.1 and Appendix C).

The labels come from facts, which are columns of the tables of events, channels and recordings. A
window's target is the index of its class, or -1 if it is left out. The paper's tasks on
pathological channels are in ``channels.py``.

A task gives each window a class. It gets the ``tables`` that describe the shard sets, which are the
stored windows. ``tables.index`` has one row for each window. A ``Unit`` says which windows are
averaged and scored as one item. ``findings`` names the classes that ``omni-fm predict`` reports as
events.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, Task, Unit, fact
from omni_fm_tasks.column import Column
from omni_fm_tasks.facts import (
    RECORDING_KEYS,
    centre_event_fact,
    in_whole_minutes,
    is_interictal,
    require_facts,
)
from omni_fm_tasks.options import AnatomyOptions, ColumnOptions, IgnoreOptions

# The paper scores a channel separately in each recording.
CHANNEL_UNIT = Unit("channel", ("recording", "channel"))
# The values of the fact `kind` of an annotated candidate for a high-frequency oscillation (HFO).
HFO_KINDS = ["artifact", "hfo", "spike-hfo"]

_ANATOMY_COLUMNS = {5: "lobe", 12: "region"}  # by the number of classes


class Hfo(Task):
    """The task ``omni-hfo``: whether a candidate is an artifact, an HFO, or an HFO with a spike.

    The platform calls ``label`` before it splits the data.
    """

    unit = Unit("event")  # what is scored as one item

    def __init__(self, options: IgnoreOptions) -> None:
        self.ignored_labels = options.ignore or ()  # the time of these events is left out

    def label(self, tables: Tables) -> Labels:
        """Label each window by the ``kind`` of the event that it is centred on."""
        kinds = centre_event_fact(tables, "kind").astype(object)
        targets = pd.Index(HFO_KINDS).get_indexer(kinds)
        if (targets < 0).all():
            raise InputError(
                f"No window is centred on an event whose fact `kind` is {', '.join(HFO_KINDS)}. "
                "Shard Omni-iEEG with --spec omni-ieeg-waveforms."
            )
        return Labels(HFO_KINDS, targets, findings=["hfo", "spike-hfo"])


class Anatomy(Task):
    """The task ``omni-anatomy``: the lobe or the region that a channel is in."""

    unit = CHANNEL_UNIT

    def __init__(self, options: AnatomyOptions) -> None:
        self.n_paper_classes = options.classes
        self.column = _ANATOMY_COLUMNS[options.classes]
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        """Label the windows in the whole minutes of interictal recordings."""
        require_facts(tables, "channels", self.column)
        labels = Column(ColumnOptions(column=self.column, table="channels")).label(tables)
        targets = np.where(is_interictal(tables) & in_whole_minutes(tables), labels.targets, -1)
        notes = []
        if len(labels.classes) != self.n_paper_classes:
            notes.append(
                f"These data have {len(labels.classes)} classes, where the paper has "
                f"{self.n_paper_classes}."
            )
        return replace(labels, targets=targets, notes=notes)


class _StateTask(Task):
    """Classify each minute by its recording's state, from the mean probability of all channels.

    Omni-iEEG has a table for each such task, which its source stores as the recordings' facts
    ``NAME_label`` and ``NAME_split``. If they are there, they choose and split the recordings.
    """

    unit = Unit("one-minute multi-channel window", ("recording", "onset"), seconds=60)
    shows_test_threshold = True  # also report scores at a threshold chosen on the test set
    NAME: ClassVar[str]
    STATE_COLUMN: ClassVar[str]  # the fact of the recordings whose values are the classes
    CLASSES: ClassVar[list[str]]

    def __init__(self, options: IgnoreOptions) -> None:
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        """Label the windows in each recording's whole minutes with the recording's state."""
        require_facts(tables, "recordings", self.STATE_COLUMN)
        recordings = tables.recordings
        states = recordings[self.STATE_COLUMN].astype(object)
        official_labels = fact(tables, "recordings", f"{self.NAME}_label", recordings)
        split = None
        notes = []
        if official_labels.notna().any():
            states = self._states_from_labels(official_labels, states)
            split = recordings[f"{self.NAME}_split"].replace({"val": "validation"})
            if not split[official_labels.notna()].isin(["train", "validation", "test"]).all():
                raise InputError(f"Give each {self.NAME}_split as train, validation or test.")
        else:
            notes.append(
                "These shard sets lack Omni-iEEG's table for this task, so its choice of "
                "recordings is unknown."
            )
        recording_states = recordings[RECORDING_KEYS].assign(state=states)
        window_states = tables.index[RECORDING_KEYS].merge(recording_states, how="left")["state"]
        targets = pd.Index(self.CLASSES).get_indexer(window_states.astype(object))
        return Labels(
            self.CLASSES,
            np.where(in_whole_minutes(tables), targets, -1),
            split=split,
            # `on_all_channels` means that events come from the mean over the channels.
            on_all_channels=True,
            notes=notes,
        )

    def _states_from_labels(self, official_labels: pd.Series, states: pd.Series) -> pd.Series:
        """Translate the table's labels, such as 0 and 1, to states."""
        # The recordings that have both a label and a state show what each label stands for.
        pairs = pd.DataFrame({"label": official_labels, "state": states}).dropna().drop_duplicates()
        if pairs["label"].duplicated().any() or pairs["state"].duplicated().any():
            raise InputError(
                f"The recordings' {self.NAME}_label disagrees with their {self.STATE_COLUMN}. "
                "Correct one of them in tables.recordings."
            )
        return official_labels.map(pairs.set_index("label")["state"])


class Ictal(_StateTask):
    """The task ``omni-ictal``: whether a minute is from a recording that holds a seizure."""

    NAME = "ictal"
    STATE_COLUMN = "state"
    CLASSES: ClassVar[list[str]] = ["interictal", "ictal"]


class Sleep(_StateTask):
    """The task ``omni-sleep``: whether a minute is from a recording of sleep."""

    NAME = "sleep"
    STATE_COLUMN = "vigilance"
    CLASSES: ClassVar[list[str]] = ["awake", "asleep"]
