"""Find pathological channels, as in section 4.2 of the Omni-iEEG paper.

Each channel of each recording gets one score. The labels come from three facts (columns of the
shard sets' tables): a channel's ``soz`` (it is in the seizure onset zone) and ``resection`` (the
surgeon removed it), and the subject's ``outcome`` (1 if seizure-free after surgery).

- A channel that was kept (not resected) in a seizure-free subject is normal, even in the onset
  zone.
- Any other channel in the onset zone is pathological.
- The rest have no label (a target of -1), but count in the resection ratio.

Only the good channels of interictal recordings are used, and a recording must be sampled above 900
Hz and last 62 s or more. A subject's resection ratio is the resected channels' share of all that
subject's scores. If the scores are right, a high ratio predicts freedom from seizures.

A task gives each window a class. It gets the ``tables`` that describe the stored windows (the shard
sets).

- ``tables.index`` has one row for each window.
- ``fact`` looks up a column of another table for each window, or for each of the rows that it is
  given. ``flag`` does the same for a yes-or-no column, and returns 1, 0 or NaN.
- In ``Labels``, ``scored`` marks the windows that get a prediction in a test, and ``rates`` lists
  the channels whose events per minute are scored.
- A channel's ``left_out`` holds the reason why it was excluded from the shard set, and is null if
  it is used. Its ``stored_sfreq`` is the sampling rate in the original file.
"""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from omni_fm.extension import InputError, Labels, Tables, Task, fact, flag
from omni_fm_tasks.facts import (
    CHANNEL_KEYS,
    RECORDING_KEYS,
    SUBJECT_KEYS,
    centre_event_fact,
    in_whole_minutes,
    is_interictal,
    require_facts,
)
from omni_fm_tasks.omni import CHANNEL_UNIT, HFO_KINDS
from omni_fm_tasks.options import IgnoreOptions, RateOptions

CLASSES = ["normal", "pathological"]
MIN_SFREQ = 900  # Hz; a recording must be above this
MIN_SECONDS = 62
NO_DETECTED_EVENTS = (
    "No window is centred on a detected event. Shard Omni-iEEG with --spec omni-ieeg-hfo, or your "
    "own recordings with --spec hfo and the table that `omni-fm detect` writes."
)
# Ratios are rounded to this many decimals, so that a rounding error does not break a tie.
_RATIO_DECIMALS = 12


def _label_channels(tables: Tables) -> pd.DataFrame:
    """List the usable channels, each with its ``target`` and its recording's ``minutes``."""
    require_facts(tables, "channels", "soz", "resection")
    require_facts(tables, "subjects", "outcome")
    channels = tables.channels
    seconds = fact(tables, "recordings", "duration", channels)

    # If some channels of a recording have a status, those without one are not known to be good.
    has_status = fact(tables, "channels", "status", channels).notna()
    by_recording = has_status.groupby([channels[key] for key in RECORDING_KEYS])
    lacks_status = ~has_status & by_recording.transform("any")
    usable = channels["left_out"].isna() & ~lacks_status & is_interictal(tables, channels)
    usable &= (channels["stored_sfreq"] > MIN_SFREQ) & (seconds >= MIN_SECONDS)
    if not usable.any():
        raise InputError(
            f"No channel in these shard sets is from an interictal recording above {MIN_SFREQ} Hz "
            f"and of {MIN_SECONDS} s or more. For other recordings, use the task onset-zone."
        )

    seizure_free = flag(tables, "subjects", "outcome", channels) == 1
    kept = flag(tables, "channels", "resection", channels) == 0
    in_onset_zone = flag(tables, "channels", "soz", channels) == 1
    targets = np.select([seizure_free & kept, in_onset_zone], [0, 1], default=-1)
    labelled = channels[["subject", *CHANNEL_KEYS]].assign(target=targets, minutes=seconds / 60)
    return labelled[usable]


def targets_from_channels(tables: Tables, channels: pd.DataFrame) -> pd.Series:
    """Give each window the ``target`` of its channel, or NaN if ``channels`` does not list it."""
    return tables.index[CHANNEL_KEYS].merge(channels, how="left")["target"]


def targets_from_annotations(tables: Tables) -> pd.Series:
    """Give each window 1 for an annotated HFO with a spike, 0 for another kind, and else NaN."""
    target_of_kind = {kind: int(kind == "spike-hfo") for kind in HFO_KINDS}
    return centre_event_fact(tables, "kind").map(target_of_kind)


def is_centred_on_event(tables: Tables) -> pd.Series:
    """Return a mask of the windows that were cut around an event."""
    return centre_event_fact(tables, "label").notna()


class ChannelTask(Task):
    """Base class of the tasks that score channels, and compare the scores with the surgery.

    The platform calls ``label`` before it splits the data. In a test, it calls ``summarise`` with
    the predictions, and then ``metrics`` with that summary.
    """

    unit = CHANNEL_UNIT  # what is scored as one item
    headline = "auc"  # the metric by which models are compared
    shows_test_threshold = True  # also report scores at a threshold chosen on the test set

    def summarise(self, predictions: pd.DataFrame, tables: Tables) -> pd.DataFrame:
        """Compute each subject's resection ratio.

        Parameters
        ----------
        predictions : DataFrame
            One row for each channel of each recording. Its score is the column ``rate`` (events
            per minute) if there is one, and otherwise ``p_pathological``.
        tables : Tables
            The tables of the shard sets.

        Returns
        -------
        DataFrame
            One row for each subject, with ``resection_ratio`` and ``outcome``. The ratio is NaN
            if no channel was resected, and otherwise 1 if all scores are 0.
        """
        scores = predictions["rate" if "rate" in predictions else "p_pathological"]
        resected = flag(tables, "channels", "resection", predictions) == 1
        channels = predictions[SUBJECT_KEYS].assign(
            score=scores, resected_score=scores * resected, n_resected=resected
        )
        sums = channels.groupby(SUBJECT_KEYS, as_index=False).sum()
        ratio = (sums["resected_score"] / sums["score"]).where(sums["score"] > 0, 1.0)
        return sums[SUBJECT_KEYS].assign(
            resection_ratio=ratio.where(sums["n_resected"] > 0),
            outcome=flag(tables, "subjects", "outcome", sums),
        )

    def metrics(self, subjects: pd.DataFrame) -> dict[str, float | str]:
        """Compute ``outcome_auc``: how well the resection ratio predicts freedom from seizures."""
        ratio = subjects["resection_ratio"].to_numpy()
        outcome = subjects["outcome"].to_numpy()
        both_known = np.isfinite(ratio + outcome)
        seizure_free = outcome[both_known] == 1
        n_seizure_free = seizure_free.sum()
        n_others = (~seizure_free).sum()
        if n_seizure_free == 0 or n_others == 0:
            return {"outcome_auc": "the operated test subjects do not include both outcomes."}
        # The area under the ROC curve is the Mann-Whitney U, divided by the number of pairs.
        ranks = rankdata(ratio[both_known].round(_RATIO_DECIMALS))
        u_statistic = ranks[seizure_free].sum() - n_seizure_free * (n_seizure_free + 1) / 2
        return {"outcome_auc": u_statistic / (n_seizure_free * n_others)}


class ChannelsByProbability(ChannelTask):
    """The task ``omni-channel``: a channel's score is the mean probability of its windows."""

    def __init__(self, options: IgnoreOptions) -> None:
        self.ignored_labels = options.ignore or ()  # the time of these events is left out

    def label(self, tables: Tables) -> Labels:
        """Give each window its channel's label. Only a recording's whole minutes are used."""
        targets = targets_from_channels(tables, _label_channels(tables))
        targets = targets.where(in_whole_minutes(tables))
        return Labels(CLASSES, targets.fillna(-1).to_numpy(int), scored=targets.notna().to_numpy())


class ChannelsByEventRate(ChannelTask):
    """The task ``omni-channel-rate``: a channel's score is its pathological events per minute.

    Each window is centred on a candidate high-frequency oscillation (HFO), which the model
    classifies. It learns from annotated events, of which an HFO with a spike is pathological. With
    ``learn_from=channels``, it learns from the detected events and their channels' labels instead.
    """

    def __init__(self, options: RateOptions) -> None:
        self.learns_from_channels = options.learn_from == "channels"

    def label(self, tables: Tables) -> Labels:
        """Label the events to train on, and list the channels whose event rates are scored."""
        annotated_targets = targets_from_annotations(tables)
        # An event with a `kind` was annotated. The others come from a detector.
        is_detected = is_centred_on_event(tables) & centre_event_fact(tables, "kind").isna()
        if not is_detected.any():
            raise InputError(NO_DETECTED_EVENTS)
        recordings_with_events = tables.index.loc[is_detected, RECORDING_KEYS].drop_duplicates()
        channels = _label_channels(tables).merge(recordings_with_events)
        channel_targets = targets_from_channels(tables, channels).where(is_detected)

        notes = []
        if not self.learns_from_channels and annotated_targets.isna().all():
            notes.append(
                "These shard sets have no annotated events. Fine-tuning needs the shard set of "
                "--spec omni-ieeg-waveforms too, or task.learn_from=channels."
            )
        targets = channel_targets if self.learns_from_channels else annotated_targets
        return Labels(
            CLASSES,
            targets.fillna(-1).to_numpy(int),
            scored=channel_targets.notna().to_numpy(),
            rates=channels,
            notes=notes,
        )
