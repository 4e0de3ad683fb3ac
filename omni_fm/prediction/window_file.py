"""Write each window's probabilities to a Parquet file as they come, in bounded memory."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.evaluation.aggregation import probability_columns
from omni_fm.inference.sources.recording_settings import channel_names
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import Windows
from omni_fm.storage import atomic

_ROW_GROUP = 2**14


def write_window_file(
    path: Path,
    prepared: PreparedRecording,
    classes: Sequence[str],
    chunks: Iterable[tuple[Windows, np.ndarray]],
) -> None:
    """Write a row for each window: ``channel``, ``onset``, ``duration``, and ``p_CLASS``."""
    fields = [("channel", pa.string()), ("onset", pa.float64()), ("duration", pa.float64())]
    schema = pa.schema(fields + [(name, pa.float32()) for name in probability_columns(classes)])
    names = np.array([*channel_names(prepared), None], object)  # -1 is a multi-channel window
    duration = prepared.settings.samples / prepared.settings.sfreq
    buffered: list[pa.Table] = []
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(file, schema) as writer,
    ):
        for windows, probabilities in chunks:
            durations = np.full(len(probabilities), duration)
            columns = [names[windows.channels], windows.onsets, durations, *probabilities.T]
            buffered.append(pa.table(columns, schema=schema))
            if sum(map(len, buffered)) >= _ROW_GROUP:
                writer.write_table(pa.concat_tables(buffered))
                buffered = []
        writer.write_table(pa.concat_tables([schema.empty_table(), *buffered]))
