"""Write each window's probabilities to a Parquet file, without holding them all in memory.

A ``PreparedRecording`` is an open recording with its preprocessing settings, and ``Windows`` is one
chunk of the windows that were cut from it.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.evaluation.aggregation import probability_columns
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import Windows
from omni_fm.storage import atomic

_ROW_GROUP = 2**14  # rows are collected until there are this many, and then written together


def write_window_file(
    path: Path,
    prepared: PreparedRecording,
    classes: Sequence[str],
    chunks: Iterable[tuple[Windows, np.ndarray]],
) -> None:
    """Write a row for each window: ``channel``, ``onset``, ``duration``, ``p_CLASS``, ``clipped``.

    ``chunks`` yields windows with their probabilities, (n_windows, n_classes). Times are seconds.
    """
    fields = [("channel", pa.string()), ("onset", pa.float64()), ("duration", pa.float64())]
    fields += [(name, pa.float32()) for name in probability_columns(classes)]
    schema = pa.schema([*fields, ("clipped", pa.bool_())])
    # A multi-channel window has the channel number -1, which selects the final None.
    names = np.array([*prepared.channel_names, None], object)
    duration = prepared.settings.samples / prepared.settings.sfreq
    pending_tables: list[pa.Table] = []
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(file, schema) as writer,
    ):
        for windows, probabilities in chunks:
            durations = np.full(len(probabilities), duration)
            columns = [names[windows.channels], windows.onsets, durations, *probabilities.T]
            pending_tables.append(pa.table([*columns, windows.clipped], schema=schema))
            if sum(map(len, pending_tables)) >= _ROW_GROUP:
                writer.write_table(pa.concat_tables(pending_tables))
                pending_tables = []
        # Write the remaining rows. The empty table lets this work when none remain.
        writer.write_table(pa.concat_tables([schema.empty_table(), *pending_tables]))
