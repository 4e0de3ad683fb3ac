"""Omni-iEEG's pathological channels, with the resection ratio and outcome (its section 4.2).

Only the good channels of interictal recordings above 900 Hz and of 62 s or more count.
"""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from omni_fm.extension import InputError, Labels, Tables, Task, fact, flag
from omni_fm_tasks import IgnoreOptions, RateOptions
from omni_fm_tasks.facts import (
    KEYS,
    RECORDING,
    SUBJECT,
    centre_fact,
    interictal,
    require,
    whole_minutes,
)
from omni_fm_tasks.omni import CHANNEL, KINDS

CLASSES = ["normal", "pathological"]
LOWEST_SFREQ, SHORTEST_SECONDS = 900, 62
NONE_DETECTED = (
    "No window is centred on a detected event. Shard Omni-iEEG with --spec omni-ieeg-hfo, or your "
    "own recordings with --spec hfo and the table that `omni-fm detect` writes."
)


def _channels(tables: Tables) -> pd.DataFrame:
    """List the channels that count, each with its ``target`` and its ``minutes``.

    One that a seizure-free patient kept is normal, even in the onset zone. Any other in the
    onset zone is pathological. The rest have no label, but count in the resection ratio.
    """
    require(tables, "channels", "soz", "resection")
    require(tables, "subjects", "outcome")
    table = tables.channels
    seconds, status = (
        fact(tables, "recordings", "duration", table),
        fact(tables, "channels", "status", table),
    )
    unrated = status.isna() & status.notna().groupby([table[key] for key in RECORDING]).transform(
        "any"
    )
    counts = table["left_out"].isna() & ~unrated & interictal(tables, table)
    counts &= (table["stored_sfreq"] > LOWEST_SFREQ) & (seconds >= SHORTEST_SECONDS)
    if not counts.any():
        raise InputError(
            f"No channel here is from an interictal recording above {LOWEST_SFREQ} Hz and of "
            f"{SHORTEST_SECONDS} s or more. For other recordings, use the task onset-zone."
        )
    kept = (flag(tables, "subjects", "outcome", table) == 1) & (
        flag(tables, "channels", "resection", table) == 0
    )
    target = np.select([kept, flag(tables, "channels", "soz", table) == 1], [0, 1], -1)
    return table[["subject", *KEYS["channels"]]].assign(target=target, minutes=seconds / 60)[counts]


def of_windows(tables: Tables, channels: pd.DataFrame) -> pd.Series:
    """Return each window's target, or NaN if its channel does not count."""
    return tables.index[KEYS["channels"]].merge(channels, how="left")["target"]


def centred(tables: Tables) -> pd.Series:
    return centre_fact(tables, "label").notna()


def annotated_targets(tables: Tables) -> pd.Series:
    """Of the windows on annotated events, an HFO with a spike is pathological."""
    return centre_fact(tables, "kind").map({kind: int(kind == "spike-hfo") for kind in KINDS})


class ChannelTask(Task):
    unit = CHANNEL
    headline = "auc"
    shows_test_threshold = True

    def summarise(self, predictions: pd.DataFrame, tables: Tables) -> pd.DataFrame:
        """With no pathological score the ratio is 1, and without surgery there is none."""
        scores = predictions["rate" if "rate" in predictions else "p_pathological"]
        resected = flag(tables, "channels", "resection", predictions) == 1
        sums = predictions[SUBJECT].assign(total=scores, removed=scores * resected, cuts=resected)
        sums = sums.groupby(SUBJECT, as_index=False).sum()
        ratio = (sums["removed"] / sums["total"]).where(sums["total"] > 0, 1.0)
        return sums[SUBJECT].assign(
            resection_ratio=ratio.where(sums["cuts"] > 0),
            outcome=flag(tables, "subjects", "outcome", sums),
        )

    def metrics(self, subjects: pd.DataFrame) -> dict[str, float | str]:
        ratio, outcome = subjects["resection_ratio"].to_numpy(), subjects["outcome"].to_numpy()
        known = np.isfinite(ratio + outcome)
        free = outcome[known] == 1
        if free.all() or not free.any():
            return {"outcome_auc": "the operated test subjects do not include both outcomes."}
        wins = rankdata(ratio[known].round(12))[free].sum() - free.sum() * (free.sum() + 1) / 2
        return {"outcome_auc": wins / (free.sum() * (~free).sum())}


class BySegments(ChannelTask):
    """A channel's score is the mean probability of its whole minutes."""

    def __init__(self, options: IgnoreOptions) -> None:
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        targets = of_windows(tables, _channels(tables)).where(whole_minutes(tables))
        return Labels(CLASSES, targets.fillna(-1).to_numpy(int), scored=targets.notna().to_numpy())


class ByRates(ChannelTask):
    """A channel's score is how many of its detected events a minute are called pathological.

    That is learnt from annotated events, of which an HFO with a spike is pathological, or weakly
    from the labels of the events' channels.
    """

    def __init__(self, options: RateOptions) -> None:
        self.weakly = options.learn_from == "channels"

    def label(self, tables: Tables) -> Labels:
        annotated = annotated_targets(tables)
        detected = centred(tables) & centre_fact(tables, "kind").isna()
        if not detected.any():
            raise InputError(NONE_DETECTED)
        channels = _channels(tables).merge(tables.index.loc[detected, RECORDING].drop_duplicates())
        own = of_windows(tables, channels).where(detected)
        missing = (
            "No annotated event is here. Fine-tuning needs the shard set of --spec "
            "omni-ieeg-waveforms too, or task.learn_from=channels."
        )
        return Labels(
            CLASSES,
            (own if self.weakly else annotated).fillna(-1).to_numpy(int),
            scored=own.notna().to_numpy(),
            rates=channels,
            notes=[missing] * bool(not self.weakly and annotated.isna().all()),
        )
