"""Who each recording is from. Splits and the leakage guard go by people, not by names."""

import numpy as np
import pandas as pd

from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.shards.user_tables import subject_key


def people(shards: ShardSet) -> pd.DataFrame:
    """Return a row per recording, with the names that it goes by.

    ``name`` is ``dataset/subject``, and ``plain`` is equal for its usual spellings. ``person``
    is the subject's fact of that name if it has one, and ``plain`` otherwise. ``recording`` and
    ``checksum`` stay the same if the subjects, or the dataset too, are renamed.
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
    return pd.DataFrame(
        {
            "name": table["dataset"] + "/" + table["subject"],
            "plain": plain,
            "recording": recording,
            "checksum": shards.recordings["checksum"].fillna(recording),
            "person": stated,
            "identified": table["identified"].eq(True) | table["person"].notna(),
            "simulated": table["simulated"].eq(True),
        }
    )


def recording_of_rows(shards: ShardSet) -> np.ndarray:
    """Return each window's position in the table of recordings."""
    table = blocks_of(shards).table
    return np.repeat(table["recording"], table["windows"])
