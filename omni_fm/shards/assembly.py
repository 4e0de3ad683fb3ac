"""Joins the finished parts into a shard set: the Parquet tables, then the manifest."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.extension.errors import InputError
from omni_fm.shards import parts
from omni_fm.shards.description import Description, Rows
from omni_fm.shards.format import FORMAT_VERSION, MANIFEST
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.faults import FAULTS
from omni_fm.storage import atomic, write_json
from omni_fm.version import __version__

_TEXT, _REAL, _WHOLE = pa.string(), pa.float64(), pa.int64()
_WHO = {"dataset": _TEXT, "subject": _TEXT}
_KEYS = _WHO | {"recording": _TEXT}
_INDEX = _KEYS | {"channel": _TEXT, "onset": _REAL, "sfreq": _REAL, "modality": _TEXT}
# The columns that each table has even when it is empty. Facts follow them.
_COLUMNS = {
    "subjects": _WHO | {"identified": pa.bool_()},
    "recordings": _KEYS | {"modality": _TEXT, "notch": _REAL, "split": _TEXT},
    "channels": _KEYS | {"channel": _TEXT, "left_out": _TEXT, "unit": _TEXT},
    "events": _KEYS | {"onset": _REAL, "duration": _REAL, "label": _TEXT, "channel": _TEXT},
}
_ROW_GROUP = 2**18


def assemble(
    out: Path, spec: ShardSpec, journals: list[dict[str, Any]], outcome: parts.Outcome
) -> None:
    entries = {name: e for journal in journals for name, e in journal["recordings"].items()}
    described = {name: outcome.described[name] for name in entries}
    dropped = {name: _dropped(entry) for name, entry in entries.items()}
    tables = {
        "subjects": _subjects(described.values()),
        "recordings": [
            d.recording | {"windows": entries[name]["windows"]} | dropped[name][None]
            for name, d in described.items()
        ],
        "channels": [
            row | dropped[name].get(row["channel"], dict.fromkeys(FAULTS, 0))
            for name, d in described.items()
            for row in d.channels
        ],
        "events": [row for d in described.values() for row in d.events],
    }
    for name, rows in tables.items():
        table = _table(rows, _COLUMNS[name])
        _write(out / f"{name}.parquet", table.schema, [table])
    columns = _INDEX | ({"event": _WHOLE} if spec.centre_on else {})
    _write(out / "index.parquet", pa.schema(columns), _index(out, journals, described, columns))
    blocks = _blocks(entries, described)
    _write(out / "blocks.parquet", blocks.schema, [blocks])

    shards = [shard for journal in journals for shard in journal["shards"]]
    settings = {d.settings["modality"]: d.settings for d in described.values()}
    manifest = {
        "format_version": FORMAT_VERSION,
        "omni_fm_version": __version__,
        "spec": spec.model_dump(mode="json"),
        "preprocessing": [settings[modality] for modality in sorted(settings)],
        "counts": {
            "windows": sum(entry["windows"] for entry in entries.values()),
            "blocks": len(blocks),
            "recordings": len(entries),
            "subjects": len(tables["subjects"]),
            "dropped": {f: sum(counts[None][f] for counts in dropped.values()) for f in FAULTS},
        },
        "shards": shards,
        "skipped": dict(sorted(outcome.skipped.items())),
        "left_out": dict(sorted(outcome.left_out.items())),
        "warnings": {name: d.warnings for name, d in described.items() if d.warnings},
    }
    write_json(out / MANIFEST, manifest)
    # A run that was killed between a shard and its journal leaves a shard that nothing names.
    for orphan in set(out.glob("shard-*.tar")) - {out / shard["file"] for shard in shards}:
        orphan.unlink()


def _dropped(entry: Mapping[str, Any]) -> dict[str | None, dict[str, int]]:
    """Count dropped windows by channel and fault. None stands for the whole recording."""
    counts: dict[str | None, Counter[str]] = {None: Counter()}
    for channel, fault, count in entry["dropped"]:
        counts[None][fault] += count
        for name in entry["channels"] if channel < 0 else [entry["channels"][channel]]:
            counts.setdefault(name, Counter())[fault] += count
    return {key: {fault: found[fault] for fault in FAULTS} for key, found in counts.items()}


def _subjects(descriptions: Iterable[Description]) -> Rows:
    subjects: dict[tuple[str, str], dict[str, Any]] = {}
    for description in descriptions:
        row = description.subject
        known = subjects.setdefault((row["dataset"], row["subject"]), {})
        for name, value in row.items():
            if known.get(name) is None:
                known[name] = value
            elif value is not None and value != known[name]:
                raise InputError(
                    f"The recordings of {row['subject']} disagree on its {name}: {known[name]} "
                    f"and {value}. Correct one, or make it a fact of the recordings."
                )
    return list(subjects.values())


def _table(rows: Rows, columns: Mapping[str, pa.DataType]) -> pa.Table:
    names = {**columns, **{name: None for row in rows for name in row}}
    return pa.table({n: _column([row.get(n) for row in rows], columns.get(n)) for n in names})


def _column(values: list[Any], kind: pa.DataType | None) -> pa.Array:
    """A column that mixes numbers and words, such as Engel classes 1 and 1A, becomes text."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    kinds = {type(value) for value in values if value is not None}
    if kind is None and kinds and (kinds == {bool} or kinds <= {int, float}):
        return pa.array(values)
    if kind is None or kind == _TEXT:
        spelt = (f"{value:.15g}" if isinstance(value, float) else value for value in values)
        return pa.array([None if value is None else str(value) for value in spelt], _TEXT)
    return pa.array(values, kind)


def _index(
    out: Path,
    journals: list[dict[str, Any]],
    described: Mapping[str, Description],
    columns: Mapping[str, pa.DataType],
) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    count = 0
    for journal in journals:
        windows = np.load(parts.index_path(out, journal), mmap_mode="r", allow_pickle=False)
        for name, entry in journal["recordings"].items():
            own, windows = windows[: entry["windows"]], windows[entry["windows"] :]
            # Position -1, a multi-channel window, has no one channel.
            channels = pa.array([*entry["channels"], None], _TEXT)
            for start in range(0, len(own), _ROW_GROUP):
                rows = own[start : start + _ROW_GROUP]
                values = {
                    "channel": channels.take(rows["channel"] % len(channels)),
                    "onset": pa.array(np.array(rows["onset"])),
                    "event": pa.array(rows["event"].astype(np.int64)),
                }
                for column in columns.keys() - values.keys():
                    values[column] = pa.repeat(described[name].recording[column], len(rows))
                waiting.append(pa.table({column: values[column] for column in columns}))
                count += len(rows)
                if count >= _ROW_GROUP:
                    yield pa.concat_tables(waiting)
                    waiting, count = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _blocks(entries: Mapping[str, Any], described: Mapping[str, Description]) -> pa.Table:
    columns: dict[str, list[Any]] = {"dataset": [], "recording": []}
    for name, entry in entries.items():
        count = len(entry["blocks"]["shard"])
        columns["dataset"] += [described[name].recording["dataset"]] * count
        columns["recording"] += [name] * count
        for column, values in entry["blocks"].items():
            columns.setdefault(column, []).extend(values)
    return pa.table(columns)


def _write(path: Path, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(file, schema, compression="zstd") as writer,
    ):
        for table in tables:
            writer.write_table(table)
