"""Look up facts for the tasks, and define the keys and the units of scoring that they share.

A task gets the tables of its shard sets, which are the folders of stored windows. ``tables.index``
has one row for each window, and the other tables have one for each subject, recording, channel or
event. A fact is a column of one of those other tables, such as ``soz`` of the channels.
``fact(tables, table, column)`` returns its value for each window, and ``flag`` returns a yes-or-no
fact as 1, 0 or NaN.
"""

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Tables, Unit, fact, flag

# The columns that identify a row of each table.
SUBJECT_KEYS = ["dataset", "subject"]
RECORDING_KEYS = ["dataset", "recording"]
CHANNEL_KEYS = [*RECORDING_KEYS, "channel"]

# Times that differ by less than this are equal, apart from rounding.
TIME_TOLERANCE = 1e-6  # seconds

# A unit is what is scored as one item. The keys are the values of the option `task.unit`.
UNITS = {
    "window": Unit("window"),
    "moment": Unit("multi-channel window", ("recording", "onset")),
    "trace": Unit("trace", ("recording", "channel")),
    "channel": Unit("channel", ("channel",)),
    "recording": Unit("recording", ("recording",)),
    "subject": Unit("subject", ("subject",)),
}


def require_facts(tables: Tables, table: str, *columns: str) -> None:
    """Raise an ``InputError`` unless a table has some values in each of these columns.

    Facts of the channels also need windows that hold one channel each.
    """
    rows = getattr(tables, table)
    for column in columns:
        if column not in rows or rows[column].isna().all():
            raise InputError(
                f"The task needs the fact {column} of the {table}, which these shard sets lack. "
                f"Shard the corpus with its --spec, or give that column in tables.{table}."
            )
    if table == "channels" and tables.index["channel"].isna().any():
        raise InputError(
            "The task labels channels, but each of these windows holds several channels. "
            "Shard the recordings with multichannel=false."
        )


def in_whole_minutes(tables: Tables) -> np.ndarray:
    """Return a mask of the windows that lie within the whole minutes of their recording."""
    window_ends = tables.index["onset"] + fact(tables, "recordings", "window")
    by_recording = window_ends.groupby([tables.index[key] for key in RECORDING_KEYS])
    # In a recording with gaps, the last window can end later than the duration of its signal.
    recording_ends = np.maximum(
        by_recording.transform("max"), fact(tables, "recordings", "duration")
    )
    end_of_whole_minutes = (recording_ends + TIME_TOLERANCE) // 60 * 60
    return (window_ends <= end_of_whole_minutes + TIME_TOLERANCE).to_numpy()


def is_interictal(tables: Tables, rows: pd.DataFrame | None = None) -> np.ndarray:
    """Return a mask of the rows (by default, the windows) whose recording is interictal.

    The fact ``interictal``, which Omni-iEEG gives, decides. Without it, a recording is interictal
    unless its ``state`` is ``ictal``.
    """
    state = fact(tables, "recordings", "state", rows)
    interictal = flag(tables, "recordings", "interictal", rows)
    return np.where(interictal.notna(), interictal == 1, state != "ictal")


def centre_event_fact(tables: Tables, column: str) -> pd.Series:
    """Return, for each window, a fact of the event that it is centred on.

    Such windows come from the sharding option ``centre_on``, which cuts a window around each
    event. The value is null for any other window, and if the events lack the column.
    """
    keys = [*RECORDING_KEYS, "event"]
    # reindex fills a missing column with NaN, so the events' numbers are compared as floats.
    windows = tables.index.reindex(columns=keys).astype({"event": float})
    events = tables.events.reindex(columns=[*keys, column]).astype({"event": float})
    return windows.merge(events.dropna(subset="event"), on=keys, how="left")[column]
