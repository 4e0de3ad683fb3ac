"""Refuses to score a model on people whose signals shaped its weights."""

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError, listing
from omni_fm.models.config import Seen

_NAMES = ("plain", "stated", "recording", "checksum")
LEAKAGE_NOTE = (
    "LEAKAGE: {count} of the test subjects were seen in {stages}. "
    "These scores overstate how the model does on new subjects."
)


def aliases(who: pd.DataFrame) -> set[str]:
    """Return every name under which these recordings' people could be met again."""
    return {name for column in _NAMES for name in who[column]}


def seen_in(seen: Seen, who: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each stage of training, mark the recordings whose person it saw under any name."""
    hashed = {name: seen.hash(name) for name in aliases(who)}
    marks = {}
    for stage, hashes in seen.hashes.items():
        direct = np.any([who[column].map(hashed).isin(hashes) for column in _NAMES], axis=0)
        marks[str(stage)] = who["person"].isin(who["person"][direct]).to_numpy()
    return marks


def require_apart(who: pd.DataFrame, fitted: np.ndarray, scored: np.ndarray) -> None:
    """Refuse a split that has one person, or one file, on both sides."""
    for column, what in (("checksum", "hold the same signal"), ("person", "are from one person")):
        shared = who[scored & who[column].isin(who[column][fitted])]
        if len(shared):
            test = shared.iloc[0]
            other = who[fitted & (who[column] == test[column])].iloc[0]
            names = (row["recording"].replace("//", "/", 1) for row in (other, test))
            raise InputError(
                f"{' and '.join(names)} {what}, but the first is fitted on and the second is "
                f"tested on ({listing(shared['name'].unique())} in all). Put them on one side of "
                "the split or, to score with the leakage marked, set data.allow_leakage=true."
            )


def guard(
    seen: Seen, who: pd.DataFrame, scored: np.ndarray, allowed: bool, remedy: str
) -> list[str]:
    """Return the note that marks allowed leakage, or nothing if there is none."""
    leaks = {stage: marks & scored for stage, marks in seen_in(seen, who).items()}
    stages = " and ".join(stage for stage, marks in leaks.items() if marks.any())
    if not stages:
        return []
    names = who["name"][np.logical_or.reduce(list(leaks.values()))].unique()
    if not allowed:
        raise InputError(
            f"The model would be scored on {listing(names)}, seen in {stages}, which flatters "
            f"it. {remedy} To score it anyway, marked as leakage, set data.allow_leakage=true."
        )
    return [LEAKAGE_NOTE.format(count=len(names), stages=stages)]
