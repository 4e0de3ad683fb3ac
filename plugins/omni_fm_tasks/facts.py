"""Looks up the facts of each window, and names the units that tasks share."""

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Tables, Unit, fact, flag

SUBJECT = ["dataset", "subject"]
RECORDING = ["dataset", "recording"]
KEYS = {"channels": [*RECORDING, "channel"], "recordings": RECORDING, "subjects": SUBJECT}
TOLERANCE = 1e-6  # seconds

UNITS = {
    "window": Unit("window"),
    "moment": Unit("multi-channel window", ("recording", "onset")),
    "trace": Unit("trace", ("recording", "channel")),
    **{name: Unit(name, (name,)) for name in ("channel", "recording", "subject")},
}


def require(tables: Tables, table: str, *columns: str) -> None:
    for column in columns:
        if column not in getattr(tables, table) or getattr(tables, table)[column].isna().all():
            raise InputError(
                f"The task needs the fact {column} of the {table}, which these shard sets lack. "
                f"Shard the corpus with its --spec, or give that column in tables.{table}."
            )
    if table == "channels" and tables.index["channel"].isna().any():
        raise InputError(
            "The task labels channels, and these windows hold several each. "
            "Shard the recordings with multichannel=false."
        )


def whole_minutes(tables: Tables) -> np.ndarray:
    """Mark the windows that lie within the whole minutes of their recording."""
    ends = tables.index["onset"] + fact(tables, "recordings", "window")
    last = ends.groupby([tables.index[key] for key in RECORDING]).transform("max")
    length = np.maximum(last, fact(tables, "recordings", "duration"))
    return (ends <= (length + TOLERANCE) // 60 * 60 + TOLERANCE).to_numpy()


def interictal(tables: Tables, of: pd.DataFrame | None = None) -> np.ndarray:
    """Omni-iEEG's split table says so itself. Elsewhere it is any recording not called ictal."""
    state, stated = (
        fact(tables, "recordings", "state", of),
        flag(tables, "recordings", "interictal", of),
    )
    return np.where(stated.notna(), stated == 1, state != "ictal")


def centre_fact(tables: Tables, column: str) -> pd.Series:
    """Return a fact of the event that each window is centred on."""
    keys = [*RECORDING, "event"]
    windows, events = (
        table.reindex(columns=[*keys, *more]).astype({"event": float})
        for table, more in ((tables.index, []), (tables.events, [column]))
    )
    return windows.merge(events.dropna(subset="event"), on=keys, how="left")[column]
