"""Who each recording is from. Splits and the leakage guard go by people, not by names."""

import numpy as np
import pandas as pd

from omni_fm.shards.shard_set import ShardSet, blocks_of


def people(shards: ShardSet) -> pd.DataFrame:
    """Return a row per recording: ``name``, ``person``, ``identified`` and ``simulated``.

    ``name`` is ``dataset/subject``. ``person`` is the subject's fact of that name if it has
    one, and its name otherwise.
    """
    keys = ["dataset", "subject"]
    facts = shards.subjects.reindex(columns=[*keys, "person", "identified", "simulated"])
    table = shards.recordings[keys].merge(facts, on=keys, how="left")
    name = table["dataset"] + "/" + table["subject"]
    stated = [
        own if pd.isna(person) else f"{person:.15g}" if isinstance(person, float) else str(person)
        for own, person in zip(name, table["person"], strict=True)
    ]
    return pd.DataFrame(
        {
            "name": name,
            "person": stated,
            "identified": table["identified"].eq(True) | table["person"].notna(),
            "simulated": table["simulated"].eq(True),
        }
    )


def recording_of_rows(shards: ShardSet) -> np.ndarray:
    """Return each window's position in the table of recordings."""
    table = blocks_of(shards).table
    return np.repeat(table["recording"], table["windows"])
