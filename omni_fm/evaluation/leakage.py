"""Refuses to score a model on people whose signals shaped its weights."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError, listing
from omni_fm.models.config import Seen

LEAKAGE_NOTE = (
    "LEAKAGE: {count} of the test subjects were seen in {stages}. "
    "These scores overstate how the model does on new subjects."
)


def _names(who: pd.DataFrame) -> pd.Series:
    """List every name of each recording, under the recording's position."""
    return pd.concat(
        [who["plain"], who["stated"], who["recording"], who["keys"].explode()]
    ).dropna()


def aliases(who: pd.DataFrame) -> set[str]:
    """Return every name under which these recordings' people could be met again."""
    return set(_names(who))


def seen_in(seen: Seen, who: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each stage of training, mark the recordings whose person it saw under any name."""
    hashed = _names(who).map(seen.hash)
    met = {stage: hashed.index[hashed.isin(hashes)] for stage, hashes in seen.hashes.items()}
    for stage, corpora in seen.corpora.items():
        marks = _of_corpora(corpora, who)
        if stage == "fine-tuning":
            marks &= ~who.index.isin(hashed.index[hashed.isin(seen.held_out)])
        met[stage] = who.index[marks].append(met.get(stage, who.index[:0]))
    return {stage: who["person"].isin(who["person"][own]).to_numpy() for stage, own in met.items()}


def _of_corpora(corpora: list[str], who: pd.DataFrame) -> np.ndarray:
    """A dataset may be named after its folder, such as ``CHB-MIT-1.0.0``, so a word is enough."""
    names = "|".join("[-_ ]?".join(map(re.escape, re.sub("[-_ ]", "", own))) for own in corpora)
    fits = re.compile(rf"[^/]*(?<![a-z0-9])({names})(?![a-z0-9])[^/]*/", re.I).match
    return np.array([bool(fits(a) or fits(b)) for a, b in who[["name", "stated"]].to_numpy()])


def on_both_sides(
    who: pd.DataFrame, fitted: np.ndarray, scored: np.ndarray, in_time: bool, allowed: bool
) -> np.ndarray:
    """Mark the test recordings whose signal or person is fitted on, or refuse them.

    A split in time has people, and may have one recording, on both sides on purpose.
    """
    copied = who["signal"].where(fitted | scored).duplicated(keep=False).to_numpy()
    rules = {"signal": (copied, "hold the same signal"), "person": (True, "are from one person")}
    marks = np.full(len(who), False)
    for column in ["signal"] if in_time else rules:
        possible, what = rules[column]
        marks |= scored & possible & who[column].isin(who[column][fitted]).to_numpy()
        if marks.any() and not allowed:
            test = who[marks].iloc[-1]
            alike = who[(who[column] == test[column]) & (who["recording"] != test["recording"])]
            other = alike.iloc[fitted[alike.index].argmax()]
            names = (row["recording"].replace("//", "/", 1) for row in (other, test))
            raise InputError(
                f"{' and '.join(names)} {what}, but the first is fitted on and the second is "
                f"tested on ({listing(who['name'][marks].unique())} in all). Put them on one side "
                "of the split or, to score with the leakage marked, set data.allow_leakage=true."
            )
    return marks


def guard(
    leaks: Mapping[str, np.ndarray], who: pd.DataFrame, allowed: bool, remedy: str
) -> list[str]:
    """Take the test recordings that each stage saw. Return the note that marks them, if any."""
    stages = " and ".join(stage for stage, marks in leaks.items() if marks.any())
    if not stages:
        return []
    names = who["name"][np.logical_or.reduce(list(leaks.values()))].unique()
    if not allowed:
        raise InputError(
            f"The model would be scored on {listing(names, 20)}, seen in {stages}, which flatters "
            f"it. {remedy} To score it anyway, marked as leakage, set data.allow_leakage=true."
        )
    return [LEAKAGE_NOTE.format(count=len(names), stages=stages)]
