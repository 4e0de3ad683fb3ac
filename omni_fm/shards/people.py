"""Work out which person each recording is from.

A *subject* is a name within one dataset. One *person* can appear as several subjects, for example
in two corpora. To keep a person out of either training or testing, one must therefore compare
people, and not names. Two subjects are one person if their names in one dataset differ only in
spelling, if the column ``person`` says so, or if they share a signal.

A *shard set* is a folder of stored windows, with tables of its subjects and recordings. Its *index*
is the table with one row for each window.
"""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.tables.user_tables import subject_key


def people(shards: ShardSet) -> pd.DataFrame:
    """Return the table of ``identities`` for the recordings of a shard set."""
    return identities(shards.recordings, shards.subjects)


def identities(recordings: pd.DataFrame, subjects: pd.DataFrame) -> pd.DataFrame:
    """List all the names by which each recording and its person can be recognised.

    Parameters
    ----------
    recordings, subjects : DataFrame
        A shard set's table of recordings, and its table of subjects.

    Returns
    -------
    DataFrame
        One row for each recording, with these columns:

        - ``name``: ``dataset/subject``.
        - ``normalised_name``: the same, without letter case, ``sub-`` and leading zeros in the
          subject.
        - ``recording``: ``dataset//recording``, which stays the same if subjects are renamed.
        - ``signal_keys``: a list of the recording's checksum and the fingerprints of its signal,
          which stay the same if everything is renamed.
        - ``signal``: a name that is equal for all copies of one signal.
        - ``stated_person``: the subject's value in the column ``person`` if there is one, else
          ``normalised_name``.
        - ``person``: a name that is equal for all recordings that are linked by ``stated_person``
          or by ``signal``. Split by this column.
        - ``person_name``: the person's alphabetically first ``name``, for showing to users.
        - ``identified``: false if the subject is unknown, so that the recording stands in for one.
        - ``simulated``: true if the subject is simulated.
    """
    subject_columns = ["dataset", "subject"]
    # Reindexing adds the columns that a shard set lacks, as missing values.
    subject_table = subjects.reindex(
        columns=[*subject_columns, "person", "identified", "simulated"]
    )
    table = recordings[subject_columns].merge(subject_table, on=subject_columns, how="left")

    name = table["dataset"] + "/" + table["subject"]
    normalised_names = table["dataset"] + "/" + table["subject"].map(subject_key)
    stated_people = [
        normalised_name if pd.isna(stated_person) else _person_key(stated_person)
        for normalised_name, stated_person in zip(normalised_names, table["person"], strict=True)
    ]
    recording = table["dataset"] + "//" + recordings["recording"]
    # The column sketch holds the signal's fingerprints: hashes that survive a change of format.
    digests = recordings.reindex(columns=["checksum", "sketch"]).astype(object).fillna("")
    signal_keys = (digests["checksum"] + " " + digests["sketch"]).str.split()
    signal = _name_linked_groups(recording, signal_keys)
    person = _name_linked_groups(pd.Series(stated_people), signal)
    return pd.DataFrame(
        {
            "name": name,
            "normalised_name": normalised_names,
            "recording": recording,
            "signal_keys": signal_keys,
            "signal": signal,
            "stated_person": stated_people,
            "person": person,
            "person_name": name.groupby(person).transform("min"),
            "identified": table["identified"].eq(True) | table["person"].notna(),
            "simulated": table["simulated"].eq(True),
        }
    )


def _person_key(person: object) -> str:
    # pandas reads a column of numbers with gaps as floats, and 7.0 must match 7.
    text = f"{person:.15g}" if isinstance(person, float) else str(person)
    return subject_key(text)


def _name_linked_groups(names: pd.Series, keys: pd.Series) -> pd.Series:
    """Group the rows that share a name or a key, directly or through other rows.

    Each row has one name, and one key or a list of keys. The result gives each row the
    alphabetically first name in its group.
    """
    name_nodes, sorted_names = pd.factorize(names, sort=True)
    # The graph has a node for each name and each key, and an edge from a row's name to its keys.
    flat_keys = keys.explode().dropna()
    key_nodes = len(sorted_names) + pd.factorize(flat_keys)[0]
    edges = (name_nodes[flat_keys.index], key_nodes)
    n_nodes = len(sorted_names) + len(flat_keys)
    graph = coo_array((np.ones(len(flat_keys)), edges), shape=(n_nodes, n_nodes))
    _, component_of_node = connected_components(graph, directed=False)
    first_names = pd.Series(name_nodes).groupby(component_of_node[name_nodes]).transform("min")
    return pd.Series(sorted_names[first_names])


def recording_of_rows(shards: ShardSet) -> np.ndarray:
    """Return, for each row of ``shards.index``, the position of its recording in its table."""
    # Windows are stored in blocks. Each block holds consecutive windows of one recording.
    table = blocks_of(shards).table
    return np.repeat(table["recording"], table["windows"])
