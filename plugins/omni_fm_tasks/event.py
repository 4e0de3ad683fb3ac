"""Label each window by the events that it overlaps.

A window gets an event's class if such events cover the fraction ``task.overlap`` of it, or if it
holds the whole of a shorter event. A window with less overlap is left out (its target is -1), and
one that no event touches is background. A later label in ``task.labels`` wins over an earlier one.

A task gives each window a class. It gets the ``tables`` that describe the shard sets, which are the
stored windows. ``tables.index`` has one row for each window. In ``Labels``, ``scored`` marks the
windows that get a prediction in a test, and ``findings`` names the classes that ``omni-fm predict``
reports as events.
"""

import numpy as np

from omni_fm.extension import InputError, Labels, Seizures, Tables, Task
from omni_fm_tasks.facts import UNITS
from omni_fm_tasks.options import EventOptions
from omni_fm_tasks.overlap import SelectedEvents, is_seizure_label


class Events(Task):
    """The task ``event``: each of the chosen event labels is a class.

    The platform calls ``label`` before it splits the data.
    """

    def __init__(self, options: EventOptions) -> None:
        self.options = options
        self.unit = UNITS[options.unit]  # what is scored as one item
        self.ignored_labels = options.ignore or ()  # the time of these events is left out

    def label(self, tables: Tables) -> Labels:
        """Label the windows. Classes whose names mean a seizure are also scored as events."""
        options = self.options
        classes = list(options.labels)
        if options.background:
            classes.insert(0, options.background)
        if len(set(classes)) < len(classes):
            raise InputError("task.labels and task.background name a class twice. Name each once.")
        seizure_labels = [label for label in options.labels if is_seizure_label(label)]
        selected = SelectedEvents(
            tables,
            options.labels,
            options.unmarked,
            are_seizures=options.labels == seizure_labels,
            ignored_labels=self.ignored_labels,
        )

        targets = np.full(len(tables.index), 0 if options.background else -1)
        for label in options.labels:
            events = selected.with_labels([label])
            is_positive, is_touched = selected.match_windows(events, options.overlap)
            targets = np.select([is_positive, is_touched], [classes.index(label), -1], targets)

        scored, seizures = None, None
        if seizure_labels:
            # Scoring by event needs a prediction for the windows at a seizure's edges too.
            scored = selected.is_annotated
            seizures = Seizures(seizure_labels, selected.with_labels(seizure_labels))
        return Labels(
            classes,
            np.where(selected.is_annotated, targets, -1),
            scored=scored,
            findings=options.labels,
            # `on_all_channels` means that events come from the mean over the channels.
            on_all_channels=selected.on_all_channels,
            seizures=seizures,
            notes=selected.notes,
        )
