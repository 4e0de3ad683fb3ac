"""Interictal discharges in short epochs, as in Falach et al. (Scientific Data 11, 1354, 2024)."""

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, Task, Unit, fact
from omni_fm_tasks import IedOptions
from omni_fm_tasks.event import Marks
from omni_fm_tasks.facts import KEYS, SUBJECT

# A spike comes first in a spike and wave, so a long mark does not stand for its middle.
_LATEST_PEAK = 0.07
_LONGEST_EPOCH = 1.0


class Ied(Task):
    """An epoch is positive if it holds a mark's instant. Others that a mark spans are left out."""

    unit = Unit("epoch")
    headline = "balanced_f1"

    def __init__(self, options: IedOptions) -> None:
        self.options = options
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        if (
            tables.recordings["window"].max() > _LONGEST_EPOCH
            or tables.index["channel"].isna().any()
        ):
            raise InputError(
                "The task ied takes short epochs of single channels. Shard the recordings with "
                "--spec ied, or for longer windows use the task discharge-detection."
            )
        marks = Marks(tables, self.options.labels, "skip")
        events = marks.events
        peaks = events["onset"] + (events["duration"] / 2).clip(upper=_LATEST_PEAK)
        positive = marks.overlap(events.assign(onset=peaks, duration=0.0), 1)[0]
        targets = np.select([positive, marks.overlap(events, 0)[1]], [1, -1], 0)
        scored, notes = marks.known, marks.notes
        if self.options.channels == "marked":
            channels = tables.index.groupby(KEYS["channels"]).ngroup().to_numpy()
            scored = scored & np.isin(channels, channels[positive])
            notes.append(
                "Only channels with a marked discharge count. task.channels=all adds the rest."
            )
        return Labels(["background", "spike"], np.where(scored, targets, -1), scored, notes=notes)

    def summarise(self, predictions: pd.DataFrame, tables: Tables) -> pd.DataFrame:
        own = predictions[predictions["label"].notna()]
        true, said = own["label"] == "spike", own["predicted"] == "spike"
        counts = own[SUBJECT].assign(
            found=true & said,
            missed=true & ~said,
            false=~true & said,
            quiet=~true & ~said,
            minutes=fact(tables, "recordings", "window", own) / 60,
        )
        return counts.groupby(SUBJECT, as_index=False).sum()

    def metrics(self, subjects: pd.DataFrame) -> dict[str, float | str]:
        """The balanced scores weigh the background down to as many epochs as the spikes have.

        That is what under-sampling it gives, without the noise of one draw.
        """
        found, missed, false, quiet, minutes = (
            subjects[name].to_numpy().sum()
            for name in ("found", "missed", "false", "quiet", "minutes")
        )
        reason = "it needs epochs of both classes, and for precision a detection."
        scores: dict[str, float | str] = dict.fromkeys(
            ("balanced_precision", "balanced_f1"), reason
        )
        if found + missed and false + quiet:
            hits, alarms = found / (found + missed), false / (false + quiet)
            scores["balanced_f1"] = 2 * hits / (1 + hits + alarms)
            scores["balanced_precision"] = hits / (hits + alarms) if hits + alarms else reason
        return scores | {"false_per_channel_minute": false / minutes if minutes else reason}
