"""Seizure prediction: the time before a seizure, against time that is far from every seizure.

A subject's recordings are laid on one clock by their fact ``elapsed``. Of one without it, nothing
is known beyond its ends, so those count as seizures when the distance is measured.
"""

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, fact
from omni_fm_tasks import PredictionOptions
from omni_fm_tasks.epint import EpiNTTask
from omni_fm_tasks.event import Marks
from omni_fm_tasks.facts import RECORDING, SUBJECT, TOLERANCE

RELEASED_PREICTAL = 8 * 60


class Prediction(EpiNTTask):
    options: PredictionOptions

    def label(self, tables: Tables) -> Labels:
        options, marks = self.options, Marks(tables, self.options.labels, "skip", of_seizures=True)
        if self.released:
            classes, targets = ["seizure", "preictal"], _as_released(tables, marks)
            notes = [
                "As in EpiNT's released code, the 8 minutes before a recording's first seizure "
                "are told from that seizure itself. This is not prediction."
            ]
        else:
            classes = ["interictal", "preictal"]
            targets, unplaced = self._by_distance(tables, marks.events)
            notes = [
                f"Preictal is from {options.horizon + options.preictal:g} s to "
                f"{options.horizon:g} s before a seizure, and {options.postictal:g} s or more "
                f"after the last. Interictal is {options.interictal_distance:g} s or more from "
                "both."
            ] + [
                f"{unplaced:,} recording(s) have no fact `elapsed`, so their interictal windows "
                "must also be that far from their ends."
            ] * bool(unplaced)
        targets = np.where(marks.known, targets, -1)
        return Labels(classes, targets, on_all_channels=True, notes=notes + marks.notes)

    def _by_distance(self, tables: Tables, events: pd.DataFrame) -> tuple[np.ndarray, int]:
        options, recordings = self.options, tables.recordings
        elapsed = fact(tables, "recordings", "elapsed", recordings)
        if not pd.api.types.is_numeric_dtype(elapsed):
            raise InputError("The recordings' fact `elapsed` has words. Give it in seconds.")
        adrift = elapsed.isna() & recordings.duplicated(SUBJECT, keep=False)
        clock = recordings.assign(own=recordings["recording"].where(adrift, ""))
        clocks = recordings[RECORDING].assign(
            clock=clock.groupby([*SUBJECT, "own"]).ngroup(), offset=elapsed.fillna(0), adrift=adrift
        )
        windows = tables.index[[*RECORDING, "onset"]].merge(clocks, how="left")
        starts = (windows["onset"] + windows["offset"]).to_numpy()
        ends = starts + fact(tables, "recordings", "window").to_numpy()
        seizures = events[[*RECORDING, "onset", "duration"]].merge(clocks)
        seizures = seizures.assign(start=seizures["onset"] + seizures["offset"]).sort_values(
            "start"
        )

        since, until = np.full((2, len(windows)), np.inf)
        on_clock = windows.groupby("clock").indices
        for number, own in seizures.groupby("clock"):
            rows = on_clock[number]
            begun = np.searchsorted(own["start"], ends[rows] - TOLERANCE)
            over = np.append(-np.inf, (own["start"] + own["duration"]).cummax())
            since[rows] = starts[rows] - over[begun] + TOLERANCE
            until[rows] = np.append(own["start"], np.inf)[begun] - ends[rows] + TOLERANCE
        edge = np.minimum(starts, fact(tables, "recordings", "duration") - ends) + TOLERANCE
        distance = np.minimum(np.minimum(since, until), np.where(windows["adrift"], edge, np.inf))
        lead = until + (ends - starts) - 2 * TOLERANCE
        before = (until >= options.horizon) & (lead <= options.horizon + options.preictal)
        rules = [distance >= options.interictal_distance, before & (since >= options.postictal)]
        return np.select(rules, [0, 1], -1), int(adrift.sum())


def _as_released(tables: Tables, marks: Marks) -> np.ndarray:
    """The released code cuts its windows from the onset, and these lie on the shards' grid."""
    first = marks.events.sort_values("onset").drop_duplicates(RECORDING)
    onset = tables.index[RECORDING].merge(first[[*RECORDING, "onset"]], how="left")["onset"]
    lead = onset - tables.index["onset"]
    before = (lead >= fact(tables, "recordings", "window") - TOLERANCE) & (
        lead <= RELEASED_PREICTAL + TOLERANCE
    )
    within, _ = marks.overlap(first, 1)
    return np.select([within, before & (onset >= RELEASED_PREICTAL)], [0, 1], -1)
