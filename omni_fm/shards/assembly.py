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
from omni_fm.shards.columns import REAL, TEXT, TRUTH, WHOLE, aligned, column, numbers, table
from omni_fm.shards.description import EVENT_COLUMNS, KEY_COLUMNS, Description, Rows, warnings_of
from omni_fm.shards.format import FORMAT_VERSION, MANIFEST
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.faults import FAULTS
from omni_fm.storage import atomic, write_json
from omni_fm.version import __version__

_INDEX = KEY_COLUMNS | {"channel": TEXT, "onset": REAL, "sfreq": REAL, "modality": TEXT}
# The columns that each table has even when it is empty. Facts follow them.
_COLUMNS = {
    "subjects": {"dataset": TEXT, "subject": TEXT, "identified": TRUTH},
    "recordings": KEY_COLUMNS | {"modality": TEXT, "notch": REAL, "split": TEXT},
    "channels": KEY_COLUMNS | {"channel": TEXT, "left_out": TEXT, "unit": TEXT},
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
    }
    for name, rows in tables.items():
        _write(out / f"{name}.parquet", [table(rows, _COLUMNS[name])])
    events = [d.events for d in described.values() if d.events is not None]
    _write(out / "events.parquet", aligned([table([], EVENT_COLUMNS), *events]))
    columns = _INDEX | ({"event": WHOLE} if spec.centre_on else {})
    _write(out / "index.parquet", _index(out, journals, described, columns))
    blocks = _blocks(entries, described)
    _write(out / "blocks.parquet", [blocks])

    shards = [shard for journal in journals for shard in journal["shards"]]
    settings = {d.settings["modality"]: d.settings for d in described.values()}
    # A shard set travels, and does not tell where its maker keeps things.
    named = {key: path and Path(path).name for key, path in spec.tables}
    manifest = {
        "format_version": FORMAT_VERSION,
        "omni_fm_version": __version__,
        "spec": spec.model_dump(mode="json") | {"tables": named},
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
        "warnings": warnings_of(described),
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


def _index(
    out: Path,
    journals: list[dict[str, Any]],
    described: Mapping[str, Description],
    columns: Mapping[str, pa.DataType],
) -> Iterator[pa.Table]:
    for journal in journals:
        windows = np.load(parts.index_path(out, journal), mmap_mode="r", allow_pickle=False)
        for name, entry in journal["recordings"].items():
            own, windows = windows[: entry["windows"]], windows[entry["windows"] :]
            # Position -1, a multi-channel window, has no one channel.
            channels = column([*entry["channels"], None], TEXT)
            for start in range(0, len(own), _ROW_GROUP):
                rows = own[start : start + _ROW_GROUP]
                values = {
                    "channel": channels.take(numbers(rows["channel"] % len(channels), WHOLE)),
                    "onset": numbers(rows["onset"], REAL),
                    "event": numbers(rows["event"], WHOLE),
                }
                for key in columns.keys() - values.keys():
                    once = column([described[name].recording[key]], columns[key])
                    values[key] = pa.repeat(once[0], len(rows))
                yield pa.table({key: values[key] for key in columns})


def _blocks(entries: Mapping[str, Any], described: Mapping[str, Description]) -> pa.Table:
    columns: dict[str, list[Any]] = {"dataset": [], "recording": []}
    for name, entry in entries.items():
        count = len(entry["blocks"]["shard"])
        columns["dataset"] += [described[name].recording["dataset"]] * count
        columns["recording"] += [name] * count
        for key, values in entry["blocks"].items():
            columns.setdefault(key, []).extend(values)
    return pa.table({key: column(values) for key, values in columns.items()})


def _write(path: Path, tables: Iterable[pa.Table]) -> None:
    """Write one or more tables of one schema, joining small ones into row groups."""
    rest = iter(tables)
    waiting = [next(rest)]
    count = len(waiting[0])
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(file, waiting[0].schema, compression="zstd") as writer,
    ):
        for one in rest:
            if count >= _ROW_GROUP:
                writer.write_table(pa.concat_tables(waiting))
                waiting, count = [], 0
            waiting.append(one)
            count += len(one)
        writer.write_table(pa.concat_tables(waiting))
