"""Look up a fact about the channel, the recording or the subject of each window.

A fact is a value that a corpus states, such as a subject's age or whether a channel lies in the
seizure onset zone. Each fact is a column of one of a shard set's tables. Tasks make their labels
from facts. A *shard set* is a folder of windows, and its table ``index`` has one row for each
window.
"""

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError
from omni_fm.extension.tasks import Tables

# The columns that identify a row of each table.
_KEY_COLUMNS = {
    "channels": ["dataset", "recording", "channel"],
    "recordings": ["dataset", "recording"],
    "subjects": ["dataset", "subject"],
}
_FLAG_OF_TEXT = {
    **dict.fromkeys(("1", "true", "yes", "y"), 1.0),
    **dict.fromkeys(("0", "false", "no", "n"), 0.0),
    "-1": np.nan,  # some corpora write this for "unknown"
}


def fact(tables: Tables, table: str, column: str, of: pd.DataFrame | None = None) -> pd.Series:
    """Look up one column of a table for each window.

    Parameters
    ----------
    tables : Tables
        The tables that ``Task.label`` gets.
    table : {"channels", "recordings", "subjects"}
        The table that holds the fact.
    column : str
        The name of the fact.
    of : DataFrame or None
        The rows to look the fact up for, by default ``tables.index``. They need the columns that
        identify a row of ``table``: ``dataset``, ``recording`` and ``channel`` for channels,
        ``dataset`` and ``recording`` for recordings, or ``dataset`` and ``subject`` for subjects.

    Returns
    -------
    Series
        One value for each row of ``of``, with the same index. A value is null where the fact is
        unknown, and all are null if the table has no such column.

    Examples
    --------
    In ``Task.label``::

        ages = fact(tables, "subjects", "age")
    """
    rows = tables.index if of is None else of
    keys = _KEY_COLUMNS[table]
    fact_table = getattr(tables, table).drop_duplicates(keys)
    lookup = fact_table[keys].assign(fact=fact_table.get(column, np.nan))
    return rows[keys].merge(lookup, on=keys, how="left")["fact"].set_axis(rows.index)


def flag(tables: Tables, table: str, column: str, of: pd.DataFrame | None = None) -> pd.Series:
    """Look up a yes-or-no column of a table for each window.

    Parameters
    ----------
    tables : Tables
        The tables that ``Task.label`` gets.
    table : {"channels", "recordings", "subjects"}
        The table that holds the fact.
    column : str
        The name of the fact. Yes is written as 1, true, yes or y, and no as 0, false, no or n, in
        upper or lower case. An empty cell or -1 means unknown.
    of : DataFrame or None
        The rows to look the fact up for, as in ``fact``. By default, ``tables.index``.

    Returns
    -------
    Series of float
        For each row of ``of``: 1 for yes, 0 for no, or NaN for unknown.

    Raises
    ------
    InputError
        If one of these rows has any other value.
    """
    values = fact(tables, table, column, of)
    flag_of_value = {}
    for value in values.dropna().unique():
        text = str(value).lower().removesuffix(".0")  # a column with empty cells holds floats
        if text not in _FLAG_OF_TEXT:
            raise InputError(
                f"The fact {column} of the {table} has the value '{value}'. Write 1 or 0, or "
                "leave the cell empty."
            )
        flag_of_value[value] = _FLAG_OF_TEXT[text]
    return values.map(flag_of_value).astype(float)
