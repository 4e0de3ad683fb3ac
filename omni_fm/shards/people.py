"""Who each recording is from. Splits and the leakage guard go by people, not by names."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.tables.user_tables import subject_key


def people(shards: ShardSet) -> pd.DataFrame:
    return identities(shards.recordings, shards.subjects)


def identities(recordings: pd.DataFrame, subjects: pd.DataFrame) -> pd.DataFrame:
    """Return a row per recording, with the names that it goes by.

    ``name`` is ``dataset/subject``, and ``plain`` is equal for its usual spellings. ``stated`` is
    the subject's fact ``person`` if it has one, and ``plain`` otherwise. ``recording`` stays the
    same if the subjects are renamed, and ``keys``, a list, if everything is. ``signal`` is equal
    for copies of a signal, and ``person`` for all that a stated name or such a copy links.
    ``called`` is the first ``name`` of that person.
    """
    keys = ["dataset", "subject"]
    facts = subjects.reindex(columns=[*keys, "person", "identified", "simulated"])
    table = recordings[keys].merge(facts, on=keys, how="left")
    plain = table["dataset"] + "/" + table["subject"].map(subject_key)
    stated = [
        own
        if pd.isna(person)
        else subject_key(f"{person:.15g}" if isinstance(person, float) else str(person))
        for own, person in zip(plain, table["person"], strict=True)
    ]
    recording = table["dataset"] + "//" + recordings["recording"]
    digests = recordings.reindex(columns=["checksum", "sketch"]).astype(object).fillna("")
    known_by = (digests["checksum"] + " " + digests["sketch"]).str.split()
    signal = _linked(recording, known_by)
    name, person = table["dataset"] + "/" + table["subject"], _linked(pd.Series(stated), signal)
    return pd.DataFrame(
        {
            "name": name,
            "plain": plain,
            "recording": recording,
            "keys": known_by,
            "signal": signal,
            "stated": stated,
            "person": person,
            "called": name.groupby(person).transform("min"),
            "identified": table["identified"].eq(True) | table["person"].notna(),
            "simulated": table["simulated"].eq(True),
        }
    )


def _linked(names: pd.Series, keys: pd.Series) -> pd.Series:
    """Give all rows that share a name or a key, directly or through others, the first name."""
    numbers, distinct = pd.factorize(names, sort=True)
    each = keys.explode().dropna()
    ends = numbers[each.index], len(distinct) + pd.factorize(each)[0]
    size = len(distinct) + len(each)
    _, group = connected_components(coo_array((np.ones(len(each)), ends), (size, size)), False)
    first = pd.Series(numbers).groupby(group[numbers]).transform("min")
    return pd.Series(distinct[first])


def recording_of_rows(shards: ShardSet) -> np.ndarray:
    """Return each window's position in the table of recordings."""
    table = blocks_of(shards).table
    return np.repeat(table["recording"], table["windows"])
