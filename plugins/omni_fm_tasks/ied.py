"""Detect interictal epileptiform discharges (IEDs) in short epochs.

The task follows Falach et al. (Scientific Data 11, 1354, 2024). An epoch is a window of one
channel that lasts at most a second. A mark is an annotated discharge in the table of events.

A task gives each window a class. It gets the ``tables`` that describe the shard sets, which are the
stored windows. ``tables.index`` has one row for each window. The column ``window`` of the
recordings is the length of their windows in seconds.
"""

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, Task, Unit, fact
from omni_fm_tasks.facts import CHANNEL_KEYS, SUBJECT_KEYS
from omni_fm_tasks.options import IedOptions
from omni_fm_tasks.overlap import SelectedEvents

# A mark's peak is taken to be at its middle, but at most this long after its onset. In a long mark
# of a spike and wave, the spike comes first.
_MAX_PEAK_DELAY_SECONDS = 0.07
_MAX_EPOCH_SECONDS = 1.0


class Ied(Task):
    """The task ``ied``: whether an epoch holds the peak of a discharge.

    The platform calls ``label`` before it splits the data. In a test, it calls ``summarise`` with
    the predictions, and then ``metrics`` with that summary.
    """

    unit = Unit("epoch")  # what is scored as one item
    headline = "balanced_f1"  # the metric by which models are compared

    def __init__(self, options: IedOptions) -> None:
        self.options = options
        self.ignored_labels = options.ignore or ()  # the time of these events is left out

    def label(self, tables: Tables) -> Labels:
        """Label the epochs. Those that overlap a mark but miss its peak are left out (-1)."""
        too_long = tables.recordings["window"].max() > _MAX_EPOCH_SECONDS
        if too_long or tables.index["channel"].isna().any():
            raise InputError(
                "The task ied takes short epochs of single channels. Shard the recordings with "
                "--spec ied, or for longer windows use the task discharge-detection."
            )
        discharges = SelectedEvents(tables, self.options.labels, unmarked="skip")
        marks = discharges.events
        peak_times = marks["onset"] + (marks["duration"] / 2).clip(upper=_MAX_PEAK_DELAY_SECONDS)
        peaks = marks.assign(onset=peak_times, duration=0.0)
        holds_peak, _ = discharges.match_windows(peaks, min_overlap=1)
        touches_mark = discharges.touched_windows(marks)
        targets = np.select([holds_peak, touches_mark], [1, -1], default=0)

        scored = discharges.is_annotated
        notes = discharges.notes
        if self.options.channels == "marked":
            channel_ids = tables.index.groupby(CHANNEL_KEYS).ngroup().to_numpy()
            scored = scored & np.isin(channel_ids, channel_ids[holds_peak])
            notes.append(
                "Only channels with a marked discharge count. task.channels=all adds the rest."
            )
        targets = np.where(scored, targets, -1)
        return Labels(["background", "spike"], targets, scored=scored, notes=notes)

    def summarise(self, predictions: pd.DataFrame, tables: Tables) -> pd.DataFrame:
        """Count each subject's right and wrong predictions.

        Returns
        -------
        DataFrame
            One row for each subject, whose columns are stored in the results: ``found`` (true
            positives), ``missed`` (false negatives), ``false`` (false positives), ``quiet`` (true
            negatives), and the ``minutes`` that the labelled epochs of all channels add up to.
        """
        labelled = predictions[predictions["label"].notna()]
        is_spike = labelled["label"] == "spike"
        predicted_spike = labelled["predicted"] == "spike"
        counts = labelled[SUBJECT_KEYS].assign(
            found=is_spike & predicted_spike,
            missed=is_spike & ~predicted_spike,
            false=~is_spike & predicted_spike,
            quiet=~is_spike & ~predicted_spike,
            minutes=fact(tables, "recordings", "window", labelled) / 60,
        )
        return counts.groupby(SUBJECT_KEYS, as_index=False).sum()

    def metrics(self, subjects: pd.DataFrame) -> dict[str, float | str]:
        """Compute the balanced precision and F1, and the false positives per channel and minute.

        The balanced scores weight the background as if it had as many epochs as the spikes. That
        is what under-sampling it gives, without the noise of one random draw.
        """
        true_positives = subjects["found"].to_numpy().sum()
        false_positives = subjects["false"].to_numpy().sum()
        n_spikes = true_positives + subjects["missed"].to_numpy().sum()
        n_background = false_positives + subjects["quiet"].to_numpy().sum()
        minutes = subjects["minutes"].to_numpy().sum()

        # A metric that cannot be computed has this reason in place of a number.
        reason = "the metric needs epochs of both classes, and precision also needs a detection."
        scores: dict[str, float | str] = {
            "balanced_precision": reason,
            "balanced_f1": reason,
            "false_per_channel_minute": reason,
        }
        if n_spikes and n_background:
            recall = true_positives / n_spikes
            false_positive_rate = false_positives / n_background
            scores["balanced_f1"] = 2 * recall / (1 + recall + false_positive_rate)
            if recall + false_positive_rate > 0:
                scores["balanced_precision"] = recall / (recall + false_positive_rate)
        if minutes:
            scores["false_per_channel_minute"] = false_positives / minutes
        return scores
