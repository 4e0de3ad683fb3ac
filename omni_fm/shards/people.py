"""Who each recording is from. Splits and the leakage guard go by people, not by names."""

import numpy as np
import pandas as pd

from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.shards.user_tables import subject_key


def people(shards: ShardSet) -> pd.DataFrame:
    """Return a row per recording, with the names that it goes by.

    ``name`` is ``dataset/subject``, and ``plain`` is equal for its usual spellings. ``stated`` is
    the subject's fact ``person`` if it has one, and ``plain`` otherwise. ``recording`` and
    ``checksum`` stay the same if the subjects, or the dataset too, are renamed. ``person`` is
    equal for all that a stated name or a shared file links.
    """
    keys = ["dataset", "subject"]
    facts = shards.subjects.reindex(columns=[*keys, "person", "identified", "simulated"])
    table = shards.recordings[keys].merge(facts, on=keys, how="left")
    plain = table["dataset"] + "/" + table["subject"].map(subject_key)
    stated = [
        own
        if pd.isna(person)
        else subject_key(f"{person:.15g}" if isinstance(person, float) else str(person))
        for own, person in zip(plain, table["person"], strict=True)
    ]
    recording = table["dataset"] + "//" + shards.recordings["recording"]
    checksum = shards.recordings["checksum"].fillna(recording)
    return pd.DataFrame(
        {
            "name": table["dataset"] + "/" + table["subject"],
            "plain": plain,
            "recording": recording,
            "checksum": checksum,
            "stated": stated,
            "person": _linked(pd.Series(stated), checksum),
            "identified": table["identified"].eq(True) | table["person"].notna(),
            "simulated": table["simulated"].eq(True),
        }
    )


def _linked(person: pd.Series, checksum: pd.Series) -> pd.Series:
    """Give everyone who shares a file, directly or through others, the first of their names."""
    numbers, names = pd.factorize(person, sort=True)
    linked, files = pd.Series(numbers), pd.factorize(checksum)[0]
    while not linked.equals(lower := linked.groupby(files).transform("min")):
        linked = lower.groupby(numbers).transform("min")
    return pd.Series(names[linked])


def recording_of_rows(shards: ShardSet) -> np.ndarray:
    """Return each window's position in the table of recordings."""
    table = blocks_of(shards).table
    return np.repeat(table["recording"], table["windows"])
