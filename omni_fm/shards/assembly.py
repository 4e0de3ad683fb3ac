"""Write the Parquet tables and the manifest of a shard set, once all its shards are written.

- A *shard set* is a folder of tar files (*shards*) that hold windows, in *blocks* of up to 64.
- A shard set's *index* is the table with one row for each window.
- A shard set's *manifest* is a JSON file that lists the shards, the settings (the *spec*) and the
  tables' sizes.
- A window is *dropped* if it has a *fault*: a stretch that is missing, saturated or flat.

A *part* is a few recordings that one worker has written into shards. Its *journal* lists those
shards and has an *entry* for each recording, with its windows and blocks (see ``parts.py``). A
recording's *description* holds its rows for the other tables. This module is the last step of
``omni-fm shard``: it joins all journals with the descriptions.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Final

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.extension.errors import InputError
from omni_fm.shards import parts
from omni_fm.shards.columns import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    TEXT,
    make_column,
    make_numeric_column,
    make_table,
    unify_schemas,
)
from omni_fm.shards.description import (
    EVENT_COLUMNS,
    KEY_COLUMNS,
    Description,
    Rows,
    recordings_by_warning,
)
from omni_fm.shards.format import FORMAT_VERSION, MANIFEST
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.faults import FAULTS
from omni_fm.storage import atomic, write_json
from omni_fm.version import __version__

_INDEX_COLUMNS = KEY_COLUMNS | {"channel": TEXT, "onset": FLOAT, "sfreq": FLOAT, "modality": TEXT}
# The columns that each table has even when it is empty. Other columns follow them.
_REQUIRED_COLUMNS = {
    "subjects": {"dataset": TEXT, "subject": TEXT, "identified": BOOLEAN},
    "recordings": KEY_COLUMNS | {"modality": TEXT, "notch": FLOAT, "split": TEXT},
    # `left_out` holds the reason why a channel is not used, and is null if it is used.
    "channels": KEY_COLUMNS | {"channel": TEXT, "left_out": TEXT, "unit": TEXT},
}
_ROWS_PER_GROUP = 2**18
# The key of the whole recording's counts, beside the names of its channels.
_WHOLE_RECORDING: Final = None


def assemble(
    out: Path, spec: ShardSpec, journals: list[parts.Journal], outcome: parts.Outcome
) -> None:
    """Write the tables into ``out``, and then the manifest, which marks the set as finished.

    ``outcome`` holds the descriptions, and the reasons why other recordings were not stored.
    """
    entries = parts.entries_of(journals)
    descriptions = {name: outcome.descriptions[name] for name in entries}
    dropped = {name: _count_dropped_windows(entry) for name, entry in entries.items()}

    subject_rows = _merge_subjects(descriptions.values())
    recording_rows: Rows = []
    channel_rows: Rows = []
    none_dropped = dict.fromkeys(FAULTS, 0)
    for name, description in descriptions.items():
        n_windows = {"windows": entries[name]["windows"]}
        recording_rows.append(description.recording | n_windows | dropped[name][_WHOLE_RECORDING])
        for row in description.channels:
            channel_rows.append(row | dropped[name].get(row["channel"], none_dropped))
    tables = {"subjects": subject_rows, "recordings": recording_rows, "channels": channel_rows}
    for name, rows in tables.items():
        _write_parquet(out / f"{name}.parquet", [make_table(rows, _REQUIRED_COLUMNS[name])])

    event_tables = [make_table([], EVENT_COLUMNS)]
    for description in descriptions.values():
        if description.events is not None:
            event_tables.append(description.events)
    _write_parquet(out / "events.parquet", unify_schemas(event_tables))

    index_columns = dict(_INDEX_COLUMNS)
    if spec.centre_on:
        index_columns["event"] = INTEGER
    _write_parquet(out / "index.parquet", _index_pieces(out, journals, descriptions, index_columns))
    block_table = _block_table(entries, descriptions)
    _write_parquet(out / "blocks.parquet", [block_table])

    shards = [shard for journal in journals for shard in journal["shards"]]
    settings_by_modality = {
        description.settings["modality"]: description.settings
        for description in descriptions.values()
    }
    # Local paths are removed, because manifests get shared.
    table_names = {key: path and Path(path).name for key, path in spec.tables}
    manifest = {
        "format_version": FORMAT_VERSION,
        "omni_fm_version": __version__,
        "spec": spec.model_dump(mode="json") | {"tables": table_names},
        "preprocessing": [settings_by_modality[key] for key in sorted(settings_by_modality)],
        "counts": {
            "windows": sum(entry["windows"] for entry in entries.values()),
            "blocks": len(block_table),
            "recordings": len(entries),
            "subjects": len(subject_rows),
            "dropped": {
                fault: sum(counts[_WHOLE_RECORDING][fault] for counts in dropped.values())
                for fault in FAULTS
            },
        },
        "shards": shards,
        "skipped": dict(sorted(outcome.skipped.items())),
        "left_out": dict(sorted(outcome.excluded.items())),
        "warnings": recordings_by_warning(descriptions),
    }
    write_json(out / MANIFEST, manifest)

    # A run that was killed after a shard and before its journal leaves a shard that nothing lists.
    listed_shards = {out / shard["file"] for shard in shards}
    for orphan in set(out.glob("shard-*.tar")) - listed_shards:
        orphan.unlink()


def _count_dropped_windows(entry: Mapping[str, Any]) -> dict[str | None, dict[str, int]]:
    """Count a recording's dropped windows by fault, for each channel and in total."""
    counters: dict[str | None, Counter[str]] = {_WHOLE_RECORDING: Counter()}
    for channel, fault, count in entry["dropped"]:
        counters[_WHOLE_RECORDING][fault] += count
        is_multichannel = channel < 0  # otherwise it is an index into entry["channels"]
        names = entry["channels"] if is_multichannel else [entry["channels"][channel]]
        for name in names:
            counters.setdefault(name, Counter())[fault] += count
    return {key: {fault: counter[fault] for fault in FAULTS} for key, counter in counters.items()}


def _merge_subjects(descriptions: Iterable[Description]) -> Rows:
    """Make one row for each subject from what all of the subject's recordings state."""
    subjects: dict[tuple[str, str], dict[str, Any]] = {}
    for description in descriptions:
        row = description.subject
        merged = subjects.setdefault((row["dataset"], row["subject"]), {})
        for name, value in row.items():
            if merged.get(name) is None:
                merged[name] = value
            elif value is not None and value != merged[name]:
                raise InputError(
                    f"The recordings of {row['subject']} disagree on the subject's {name}: "
                    f"{merged[name]} and {value}. Correct one, or move that column to the table "
                    "of recordings."
                )
    return list(subjects.values())


def _index_pieces(
    out: Path,
    journals: list[parts.Journal],
    descriptions: Mapping[str, Description],
    columns: Mapping[str, pa.DataType],
) -> Iterator[pa.Table]:
    """Yield the index (one row for each window) in pieces, because it may not fit in memory."""
    for journal in journals:
        # This array has the onset, channel and event of each window, recording after recording.
        remaining_windows = np.load(
            parts.index_path(out, journal), mmap_mode="r", allow_pickle=False
        )
        for name, entry in journal["recordings"].items():
            windows = remaining_windows[: entry["windows"]]
            remaining_windows = remaining_windows[entry["windows"] :]
            # A multi-channel window has the channel -1, which selects the null at the end.
            channel_names = make_column([*entry["channels"], None], TEXT)
            for start in range(0, len(windows), _ROWS_PER_GROUP):
                rows = windows[start : start + _ROWS_PER_GROUP]
                channels = make_numeric_column(rows["channel"] % len(channel_names), INTEGER)
                values = {
                    "channel": channel_names.take(channels),
                    "onset": make_numeric_column(rows["onset"], FLOAT),
                    "event": make_numeric_column(rows["event"], INTEGER),
                }
                # The other columns have one value for the whole recording.
                for key in columns.keys() - values.keys():
                    constant = make_column([descriptions[name].recording[key]], columns[key])[0]
                    values[key] = pa.repeat(constant, len(rows))
                yield pa.table({key: values[key] for key in columns})


def _block_table(entries: Mapping[str, Any], descriptions: Mapping[str, Description]) -> pa.Table:
    """Build the table that says where in the shards each block is stored."""
    columns: dict[str, list[Any]] = {"dataset": [], "recording": []}
    for name, entry in entries.items():
        n_blocks = len(entry["blocks"]["shard"])
        columns["dataset"] += [descriptions[name].recording["dataset"]] * n_blocks
        columns["recording"] += [name] * n_blocks
        for key, values in entry["blocks"].items():
            columns.setdefault(key, []).extend(values)
    return pa.table({key: make_column(values) for key, values in columns.items()})


def _write_parquet(path: Path, tables: Iterable[pa.Table]) -> None:
    """Write one or more tables of one schema, joining small ones into row groups."""
    remaining = iter(tables)
    pending = [next(remaining)]
    n_pending_rows = len(pending[0])
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(file, pending[0].schema, compression="zstd") as writer,
    ):
        for table in remaining:
            if n_pending_rows >= _ROWS_PER_GROUP:
                writer.write_table(pa.concat_tables(pending))
                pending = []
                n_pending_rows = 0
            pending.append(table)
            n_pending_rows += len(table)
        writer.write_table(pa.concat_tables(pending))
