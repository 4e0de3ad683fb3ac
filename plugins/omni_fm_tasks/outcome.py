"""Find pathological high-frequency oscillations (HFOs), and judge them by the surgery's outcome.

The task follows SS2LD (Zhang et al., 2025, section 3.3). Each window is centred on a detected
event, and no event needs an annotation. The labels come from two facts (columns of the shard sets'
tables): a channel's ``resection``, and the subject's ``outcome`` (1 if seizure-free after surgery).

In a seizure-free subject, a resected channel is pathological and a kept (not resected) one is
normal. Each event takes its channel's label as a weak label. A subject's resection ratio is the
share of the pathological events that lie in resected channels, and a logistic regression predicts
the outcome from it.

A task gives each window a class. It gets the ``tables`` that describe the stored windows (the shard
sets).

- ``tables.index`` has one row for each window.
- ``fact`` looks up a column of another table for each window, or for each of the rows that it is
  given. ``flag`` does the same for a yes-or-no column, and returns 1, 0 or NaN.
- A target is 1 for pathological, 0 for normal, and -1 for no label.
- In ``Labels``, ``scored`` marks the windows that get a prediction in a test, and ``rates`` lists
  the channels whose events per minute are scored.
"""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from omni_fm.extension import InputError, Labels, Tables, fact, flag, unknown
from omni_fm_tasks.channels import (
    CLASSES,
    NO_DETECTED_EVENTS,
    ChannelTask,
    is_centred_on_event,
    targets_from_annotations,
    targets_from_channels,
)
from omni_fm_tasks.facts import (
    CHANNEL_KEYS,
    RECORDING_KEYS,
    SUBJECT_KEYS,
    centre_event_fact,
    is_interictal,
    require_facts,
)
from omni_fm_tasks.omni import HFO_KINDS
from omni_fm_tasks.options import OutcomeOptions

# The regression is saved with the model under these names. They come back as columns of the
# predictions.
_SLOPE = "outcome_slope"
_INTERCEPT = "outcome_intercept"


class Outcome(ChannelTask):
    """The task ``hfo-outcome``: classify HFOs so that their locations predict the outcome.

    The platform calls ``label`` before it splits the data. After the model is fitted, it calls
    ``summarise`` on the training and validation subjects, and gives the result to ``learn``. In a
    test, it calls ``summarise`` on the test subjects, and gives the result to ``metrics``.

    With the option ``learn_from=channels``, the model trains on the weak labels. Otherwise it
    trains on annotated events, whose ``kind`` says whether they are an HFO with a spike.
    """

    headline = "outcome_auc"  # the metric by which models are compared
    shows_test_threshold = False  # report no scores at a threshold chosen on the test set

    def __init__(self, options: OutcomeOptions) -> None:
        self.learns_from_channels = options.learn_from == "channels"

    def label(self, tables: Tables) -> Labels:
        """Label the events to train on, and list the channels whose event rates are scored."""
        require_facts(tables, "channels", "resection")
        require_facts(tables, "subjects", "outcome")
        window_is_event = is_centred_on_event(tables)
        annotated_targets = targets_from_annotations(tables)
        if not window_is_event.any():
            raise InputError(NO_DETECTED_EVENTS)
        if not self.learns_from_channels:
            _check_annotations(tables, annotated_targets)

        channels = _label_channels(tables)

        # Find the recordings that get event rates. These masks have one value for each window.
        # Some corpora give annotated events as short excerpts, with no resection for their
        # channels. Such events are only for training, and their recordings get no event rate.
        window_has_resection = flag(tables, "channels", "resection").notna()
        window_is_counted = window_is_event & (annotated_targets.isna() | window_has_resection)
        counted_recordings = tables.index.loc[window_is_counted, RECORDING_KEYS].drop_duplicates()

        # Keep the usable channels of those recordings. These masks have one value for each channel.
        # `left_out` holds the reason why a channel was not sharded, and is null if it was.
        channel_is_sharded = tables.channels["left_out"].isna()
        channel_is_usable = channel_is_sharded & is_interictal(tables, tables.channels)
        channels = channels[channel_is_usable].merge(counted_recordings)

        channel_targets = targets_from_channels(tables, channels).where(window_is_event)
        targets = channel_targets if self.learns_from_channels else annotated_targets
        return Labels(
            CLASSES,
            targets.fillna(-1).to_numpy(int),
            scored=channel_targets.notna().to_numpy(),
            rates=channels,
        )

    def summarise(self, predictions: pd.DataFrame, tables: Tables) -> pd.DataFrame:
        """Compute each subject's results, from the numbers of events in all their recordings.

        Parameters
        ----------
        predictions : DataFrame
            One row for each channel of each recording, whose ``rate`` is its pathological events
            per minute.
        tables : Tables
            The tables of the shard sets.

        Returns
        -------
        DataFrame
            One row for each subject, with ``resection_ratio``, ``outcome``, ``predicted_outcome``
            and ``specificity``. The last is the share of the events in kept channels that are
            called normal, and is NaN unless the subject is seizure-free.
        """
        event_windows = tables.index[is_centred_on_event(tables)]
        n_detected = event_windows.groupby(CHANNEL_KEYS).size().rename("n_detected")
        minutes = fact(tables, "recordings", "duration", predictions) / 60
        channels = predictions.join(n_detected, on=CHANNEL_KEYS).assign(
            n_pathological=predictions["rate"] * minutes
        )
        # The base class computes each subject's resection ratio: the sum of the column `rate` over
        # the resected channels, divided by its sum over all channels (1 if that sum is 0, and NaN
        # without a resection). It also looks up `outcome`. The ratio here is one of numbers of
        # events, so the column `rate` is filled with counts for this call.
        summary = super().summarise(channels.assign(rate=channels["n_pathological"]), tables)

        kept_channels = channels[flag(tables, "channels", "resection", channels) == 0]
        kept_sums = kept_channels.groupby(SUBJECT_KEYS)[["n_pathological", "n_detected"]].sum()
        kept = summary[SUBJECT_KEYS].join(kept_sums, on=SUBJECT_KEYS)
        n_events = kept["n_detected"].where(kept["n_detected"] > 0)
        share_pathological = kept["n_pathological"] / n_events
        specificity = (1 - share_pathological).clip(0, 1)
        return summary.assign(
            specificity=specificity.where(summary["outcome"] == 1),
            predicted_outcome=_predict_outcomes(predictions, summary),
        )

    def learn(self, subjects: pd.DataFrame) -> dict[str, float]:
        """Fit the regression of the outcome on the resection ratio, if both outcomes occur.

        ``subjects`` is the result of ``summarise``. Return the slope and the intercept, or an empty
        dict if no regression can be fitted.
        """
        operated = subjects.dropna(subset=["resection_ratio", "outcome"])
        if operated["outcome"].nunique() < 2:
            return {}
        regression = LogisticRegression(class_weight="balanced")
        regression.fit(operated[["resection_ratio"]].to_numpy(), operated["outcome"].to_numpy())
        return {_SLOPE: float(regression.coef_[0, 0]), _INTERCEPT: float(regression.intercept_[0])}

    def metrics(self, subjects: pd.DataFrame) -> dict[str, float | str]:
        """Score the predicted outcomes, and average the specificity over the subjects.

        ``subjects`` is the result of ``summarise``. For ``outcome_f1``, the positive class is a
        subject who still has seizures after surgery. The base class adds ``outcome_auc``, the area
        under the ROC curve of the resection ratio as a predictor of the outcome.
        """
        outcome = subjects["outcome"].to_numpy()
        predicted_outcome = subjects["predicted_outcome"].to_numpy()
        specificity = subjects["specificity"].to_numpy()
        both_known = np.isfinite(outcome + predicted_outcome)
        has_seizures = outcome[both_known] == 0
        predicted_seizures = predicted_outcome[both_known] == 0

        # A metric that cannot be computed keeps its reason in place of a number.
        no_predictions = "the metric needs operated test subjects, and both outcomes in training."
        scores: dict[str, float | str] = {
            "outcome_accuracy": no_predictions,
            "outcome_f1": no_predictions,
            "event_specificity": "no seizure-free test subject has an event in a kept channel.",
        }
        if both_known.any():
            scores["outcome_accuracy"] = (has_seizures == predicted_seizures).mean()
            scores["outcome_f1"] = (
                "no test subject with a known and a predicted outcome has seizures after surgery, "
                "or is predicted to."
            )
        if (has_seizures | predicted_seizures).any():
            n_true_positives = (has_seizures & predicted_seizures).sum()
            n_actual_and_predicted = has_seizures.sum() + predicted_seizures.sum()
            scores["outcome_f1"] = 2 * n_true_positives / n_actual_and_predicted
        if np.isfinite(specificity).any():
            scores["event_specificity"] = np.nanmean(specificity)
        return super().metrics(subjects) | scores


def _check_annotations(tables: Tables, annotated_targets: pd.Series) -> None:
    """Raise an ``InputError`` if an event has an unknown ``kind``, or if none has a kind."""
    for kind in centre_event_fact(tables, "kind").dropna().unique():
        if kind not in HFO_KINDS:
            raise InputError(f"The table of events: {unknown('kind', str(kind), HFO_KINDS)}")
    if annotated_targets.isna().all():
        raise InputError(
            "No event has the fact `kind`, as artifact, hfo or spike-hfo. Add that column to "
            "some rows of the table of events, or add Omni-iEEG's --spec omni-ieeg-waveforms."
        )


def _label_channels(tables: Tables) -> pd.DataFrame:
    """List all channels, with their ``target`` (-1 for none) and their recording's ``minutes``."""
    channels = tables.channels
    resected = flag(tables, "channels", "resection", channels)
    if not (resected == 0).any():
        raise InputError(
            "No channel is known to be kept. List the channels that were not resected in "
            "tables.channels too, with a resection of 0."
        )
    seizure_free = flag(tables, "subjects", "outcome", channels) == 1
    return channels[["subject", *CHANNEL_KEYS]].assign(
        target=resected.where(seizure_free).fillna(-1).astype(int),
        minutes=fact(tables, "recordings", "duration", channels) / 60,
    )


def _predict_outcomes(predictions: pd.DataFrame, summary: pd.DataFrame) -> pd.Series:
    """Predict 1 (seizure-free), 0 or NaN for each subject, by the regression of their fold."""
    ratio = summary["resection_ratio"]
    if predictions["rate"].nunique() == 1:
        # Constant predictions give everyone the same outcome: seizure-free if no event is called
        # pathological. Multiplying the ratio by 0 keeps the NaN of a subject without surgery.
        no_pathological_events = predictions["rate"].iloc[0] == 0
        return 0 * ratio + float(no_pathological_events)
    # reindex gives NaN if no regression was fitted.
    coefficients = predictions.reindex(columns=[*SUBJECT_KEYS, _SLOPE, _INTERCEPT])
    coefficients = coefficients.drop_duplicates(SUBJECT_KEYS)
    coefficients = summary[SUBJECT_KEYS].merge(coefficients, how="left")
    logits = coefficients[_SLOPE] * ratio + coefficients[_INTERCEPT]
    return (logits > 0).astype(float).where(logits.notna())
