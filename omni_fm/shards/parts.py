"""A part is a few recordings that one worker writes, whole or not at all.

Parts are planned from names and sizes alone, so their bytes do not depend on the number of
workers. Each finished part leaves a journal in ``parts/``, from which a later run carries on.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.shards import format
from omni_fm.shards.description import Description, describe
from omni_fm.shards.format import PARTS
from omni_fm.shards.inputs import Inputs, LeftOut
from omni_fm.shards.tar_writer import TarWriter, WriteError
from omni_fm.signals.faults import Fault
from omni_fm.signals.prepared import Prepared, prepare
from omni_fm.signals.windows import cut
from omni_fm.storage import atomic, digest, write_json

PART_BYTES = 2**26
PART_RECORDINGS = 256

# A window's row in a part's index. Its recording follows from the counts in the journal.
WINDOW = np.dtype([("onset", "<f8"), ("channel", "<i4"), ("event", "<i4")])


@dataclass
class Outcome:
    """What became of some recordings. ``stored`` is keyed like ``described``."""

    described: dict[str, Description] = field(default_factory=dict)
    stored: dict[str, dict[str, Any]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def update(self, other: "Outcome") -> None:
        for name, entries in vars(other).items():
            getattr(self, name).update(entries)


def plan(sizes: Mapping[str, int]) -> list[list[str]]:
    """Group recordings in order. Taking whole groups away leaves the others as they were."""
    groups: list[list[str]] = []
    filled = PART_BYTES
    for name, size in sizes.items():
        if filled >= PART_BYTES or len(groups[-1]) >= PART_RECORDINGS:
            groups.append([])
            filled = 0
        groups[-1].append(name)
        filled += size
    return groups


def journals(out: Path) -> list[dict[str, Any]]:
    """Return the journals of the parts whose files are all there, in order of their recordings."""
    whole = []
    for path in (out / PARTS).glob("part-*.json"):
        try:
            journal = json.loads(path.read_bytes())
            sizes = [((out / s["file"]).stat().st_size, s["bytes"]) for s in journal["shards"]]
            if (
                all(found == stated for found, stated in sizes)
                and index_path(out, journal).exists()
            ):
                whole.append(journal)
                continue
        except (ValueError, KeyError, FileNotFoundError):
            pass
        path.unlink()
    return sorted(whole, key=lambda journal: min(journal["recordings"], default=""))


def index_path(out: Path, journal: Mapping[str, Any]) -> Path:
    return out / PARTS / f"part-{journal['part']}.npy"


def survey(inputs: Inputs) -> Outcome:
    """Describe recordings, and count their windows before any is dropped for a fault."""

    def count(_: str, prepared: Prepared) -> dict[str, Any]:
        places = [prepared.places(segment) for segment in prepared.recording.signal.segments]
        shared = sum(int((found["channel"] < 0).sum()) for found in places)
        spread = 1 if prepared.settings.multichannel else len(prepared.derivations)
        return {"windows": sum(map(len, places)) + shared * (spread - 1)}

    return _each(inputs, count)


def write(inputs: Inputs, out: Path, tick: Callable[[str, float], None] | None = None) -> Outcome:
    """Write one part. ``tick`` is told the recording at hand, and the share of it that is done."""
    taken = [journal.name for journal in (out / PARTS).glob("part-*.json")]
    part = digest(list(inputs.files))[:12]
    while f"part-{part}.json" in taken:  # its recordings were tried before, and some were skipped
        part = digest(part)[:12]
    writer = TarWriter(out, part)
    index = [np.empty(0, WINDOW)]

    def store(name: str, prepared: Prepared) -> dict[str, Any]:
        with writer.whole_or_not_at_all():
            entry, windows = _store(name, prepared, writer, tick)
        index.append(windows)
        return entry

    outcome = _each(inputs, store)
    if outcome.stored:
        entries = {
            name: entry | {"identity": outcome.described[name].identity}
            for name, entry in outcome.stored.items()
        }
        journal = {
            "part": part,
            "tried": list(inputs.files),
            "recordings": entries,
            "shards": writer.finish(),
        }
        with atomic(index_path(out, journal)) as temporary, temporary.open("wb") as file:
            np.save(file, np.concatenate(index))
        write_json(out / PARTS / f"part-{part}.json", journal)
    return outcome


def _each(inputs: Inputs, work: Callable[[str, Prepared], dict[str, Any]]) -> Outcome:
    outcome = Outcome()
    for name in inputs.files:
        try:
            prepared = _prepare(inputs, name)
            description = describe(name, inputs.checksum(name), prepared)
            outcome.stored[name] = work(name, prepared)
            outcome.described[name] = description
        except LeftOut as reason:
            outcome.left_out[name] = str(reason)
        except WriteError:
            raise
        except Exception as error:
            outcome.skipped[name] = inputs.reason(error)
    return outcome


def _prepare(inputs: Inputs, name: str) -> Prepared:
    recording = inputs.read_if_asked_for(name)
    prepared = prepare(recording, inputs.spec)
    if prepared.settings.centre_on and not any(
        len(prepared.places(segment)) for segment in recording.signal.segments
    ):
        labels = " or ".join(prepared.settings.centre_on)
        raise LeftOut(f"It has no event labelled {labels} with room for a window around it.")
    return prepared


def _store(
    name: str, prepared: Prepared, writer: TarWriter, tick: Callable[[str, float], None] | None
) -> tuple[dict[str, Any], np.ndarray]:
    settings = prepared.settings
    names = [derivation.name for derivation in prepared.derivations]
    width = len(names) if settings.multichannel else 1
    end = prepared.recording.signal.segments[-1].end
    dropped: Counter[tuple[int, Fault]] = Counter()
    blocks, index = [], []
    size = format.block_windows(width, settings.samples)
    for samples, scaling, rows in _regrouped(_encoded(prepared, dropped), size):
        about = {
            "recording": name,
            "sfreq": settings.sfreq,
            "channel": names if settings.multichannel else [names[i] for i in rows["channel"]],
            "onset": rows["onset"].tolist(),
        }
        blocks.append(writer.add(samples, scaling, about))
        index.append(rows)
        if tick:
            tick(name, rows["onset"][-1] / end)
    if not blocks:
        faults = " or ".join(sorted({fault for _, fault in dropped}))
        keep = "" if "missing" in faults else ", or keep such windows with keep=flat,saturated"
        raise InputError(f"Every window of it is partly {faults}. Check the export{keep}.")
    windows = np.concatenate(index)
    entry = {
        "windows": len(windows),
        "channels": names,
        "dropped": sorted([channel, fault, count] for (channel, fault), count in dropped.items()),
        "blocks": {column: [block[column] for block in blocks] for column in blocks[0]},
    }
    return entry, windows


def _encoded(
    prepared: Prepared, dropped: Counter[tuple[int, Fault]]
) -> Iterator[tuple[np.ndarray, ...]]:
    for windows in cut(prepared, dropped):
        samples, scaling = format.encode(windows.signals)
        if not np.isfinite(scaling).all():
            raise InputError("Its values are too large to be µV. Check its unit and its format.")
        rows = np.empty(len(samples), WINDOW)
        rows["onset"], rows["channel"], rows["event"] = (
            windows.onsets,
            windows.channels,
            windows.events,
        )
        yield samples, scaling, rows


def _regrouped(
    pieces: Iterable[tuple[np.ndarray, ...]], size: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """Cut a run of parallel arrays anew, into pieces of ``size`` rows and one last piece."""
    rest: tuple[np.ndarray, ...] = ()
    for piece in pieces:
        arrays = tuple(map(np.concatenate, zip(rest, piece, strict=True))) if rest else piece
        whole = len(arrays[0]) // size * size
        for start in range(0, whole, size):
            yield tuple(np.ascontiguousarray(array[start : start + size]) for array in arrays)
        rest = tuple(array[whole:] for array in arrays) if whole < len(arrays[0]) else ()
    if rest:
        yield tuple(map(np.ascontiguousarray, rest))
