"""Write a shard set in parts, so that the work can run in parallel and can be resumed.

A *shard set* is a folder of tar files (*shards*) that hold windows. ``Inputs`` gives access to the
recordings, and its *spec* is the user's settings. A ``PreparedRecording`` is a recording with those
settings applied, and a ``Description`` holds a recording's rows for the shard set's tables.

A *part* is a few recordings that one worker writes into shards, completely or not at all. Parts
are planned from the recordings' names and sizes alone, so the bytes that are written do not depend
on the number of workers.

A finished part leaves two files in ``parts/``: an index with a row for each window, and a
*journal*. The journal is a JSON file with these keys:

- ``part``: the part's identifier, which is in the names of its files.
- ``tried``: the names of all its recordings, including those that could not be used.
- ``recordings``: an *entry* for each stored recording, with its number of ``windows``, its
  ``channels``, its ``dropped`` windows, its ``blocks`` (runs of windows that are stored together)
  and its ``identity`` (hashes by which a later run notices that the windows would now differ).
- ``shards``: the name, size and checksum of each of its tar files.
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
from omni_fm.shards.inputs import ExcludedBySpec, Inputs
from omni_fm.shards.tar_writer import TarWriter, WriteError
from omni_fm.signals.faults import Fault
from omni_fm.signals.prepared import PreparedRecording, prepare
from omni_fm.signals.windows import cut_windows
from omni_fm.storage import atomic, digest, write_json

# A part is full when its input files reach this size, or when it has this many recordings.
PART_BYTES = 2**26
PART_RECORDINGS = 256
_PART_ID_DIGITS = 12

# A window's row in a part's index. Its recording follows from the counts in the journal.
# The channel is -1 for a multi-channel window. The event is -1 unless the window is centred on one.
INDEX_ROW = np.dtype([("onset", "<f8"), ("channel", "<i4"), ("event", "<i4")])

Journal = dict[str, Any]
Entry = dict[str, Any]
# Takes the name of the recording that is being written, and the share of it that is done.
ProgressCallback = Callable[[str, float], None]


@dataclass
class Outcome:
    """What happened to some recordings. Each attribute is keyed by the recording's name.

    Attributes
    ----------
    descriptions : dict of Description
        The description of each usable recording.
    entries : dict of dict
        The journal entries of the same recordings. After ``survey``, they have only ``windows``.
    skipped : dict of str
        The reason, for each recording that could not be used.
    excluded : dict of str
        The reason, for each valid recording that the spec excludes.
    """

    descriptions: dict[str, Description] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    excluded: dict[str, str] = field(default_factory=dict)

    def update(self, other: "Outcome") -> None:
        """Add the recordings of another outcome to this one."""
        self.descriptions.update(other.descriptions)
        self.entries.update(other.entries)
        self.skipped.update(other.skipped)
        self.excluded.update(other.excluded)


def plan(sizes: Mapping[str, int]) -> list[list[str]]:
    """Group recordings into parts, in order, given the bytes of each.

    If whole parts are removed from ``sizes``, the other recordings are grouped as before. So a
    resumed run writes the same files as an uninterrupted one.
    """
    groups: list[list[str]] = []
    group_bytes = 0
    for name, size in sizes.items():
        if not groups or group_bytes >= PART_BYTES or len(groups[-1]) >= PART_RECORDINGS:
            groups.append([])
            group_bytes = 0
        groups[-1].append(name)
        group_bytes += size
    return groups


def load_journals(out: Path) -> list[Journal]:
    """Return the journals of the complete parts, in the order of their recordings' names.

    A journal that is damaged, or whose files are, is deleted. Its part is then written again.
    """
    journals = []
    for path in (out / PARTS).glob("part-*.json"):
        journal = _load_if_complete(path, out)
        if journal is None:
            path.unlink()
        else:
            journals.append(journal)
    return sorted(journals, key=lambda journal: min(journal["recordings"], default=""))


def _load_if_complete(path: Path, out: Path) -> Journal | None:
    try:
        journal = json.loads(path.read_bytes())
        for shard in journal["shards"]:
            if (out / shard["file"]).stat().st_size != shard["bytes"]:
                return None
        return journal if index_path(out, journal).exists() else None
    except (ValueError, KeyError, FileNotFoundError):
        return None


def entries_of(journals: Iterable[Journal]) -> dict[str, Entry]:
    """Return the entries of all recordings in these journals, by the recording's name."""
    return {name: entry for journal in journals for name, entry in journal["recordings"].items()}


def index_path(out: Path, journal: Mapping[str, Any]) -> Path:
    """Return the path of a part's index."""
    return out / PARTS / f"part-{journal['part']}.npy"


def survey(inputs: Inputs) -> Outcome:
    """Describe recordings and count their windows, but write nothing.

    The counts include windows that writing would drop as flat, saturated or missing.
    """
    return _process_recordings(inputs, lambda _, prepared: {"windows": _count_windows(prepared)})


def _count_windows(prepared: PreparedRecording) -> int:
    n_channels = 1 if prepared.settings.multichannel else len(prepared.derivations)
    n_windows = 0
    for segment in prepared.recording.signal.segments:
        positions = prepared.window_positions(segment)
        # The channel -1 means that there is a window at this position on every channel.
        n_on_every_channel = int((positions["channel"] < 0).sum())
        n_on_one_channel = len(positions) - n_on_every_channel
        n_windows += n_on_one_channel + n_on_every_channel * n_channels
    return n_windows


def write(inputs: Inputs, out: Path, on_progress: ProgressCallback | None = None) -> Outcome:
    """Write all recordings of ``inputs`` as one part of the shard set in ``out``."""
    existing_journals = [path.name for path in (out / PARTS).glob("part-*.json")]
    part_id = digest(list(inputs.files))[:_PART_ID_DIGITS]
    # The identifier is in use if the same recordings were tried before, and some were skipped.
    while f"part-{part_id}.json" in existing_journals:
        part_id = digest(part_id)[:_PART_ID_DIGITS]
    writer = TarWriter(out, part_id)
    index_pieces = [np.empty(0, INDEX_ROW)]

    def store(name: str, prepared: PreparedRecording) -> Entry:
        with writer.rollback_on_error():
            entry, index_rows = _write_recording(name, prepared, writer, on_progress)
        index_pieces.append(index_rows)
        return entry

    outcome = _process_recordings(inputs, store)
    if outcome.entries:
        entries = {
            name: entry | {"identity": outcome.descriptions[name].identity}
            for name, entry in outcome.entries.items()
        }
        journal = {
            "part": part_id,
            "tried": list(inputs.files),
            "recordings": entries,
            "shards": writer.finish(),
        }
        with atomic(index_path(out, journal)) as temporary, temporary.open("wb") as file:
            np.save(file, np.concatenate(index_pieces))
        # The journal comes last, because it marks the part as finished.
        write_json(out / PARTS / f"part-{part_id}.json", journal)
    return outcome


def _process_recordings(
    inputs: Inputs, make_entry: Callable[[str, PreparedRecording], Entry]
) -> Outcome:
    """Describe each recording and call ``make_entry``. A bad recording does not stop the rest."""
    outcome = Outcome()
    for name in inputs.files:
        try:
            prepared = _prepare(inputs, name)
            description = describe(name, inputs.checksum(name), prepared)
            outcome.entries[name] = make_entry(name, prepared)
            outcome.descriptions[name] = description
        except ExcludedBySpec as reason:
            outcome.excluded[name] = str(reason)
        except WriteError:
            raise
        except Exception as error:
            outcome.skipped[name] = inputs.skip_reason(error)
    return outcome


def _prepare(inputs: Inputs, name: str) -> PreparedRecording:
    """Open a recording and apply the spec. Raise ``ExcludedBySpec`` if it is not asked for."""
    recording = inputs.read_unless_excluded(name)
    prepared = prepare(recording, inputs.spec)
    if prepared.settings.centre_on:  # the labels of the events on which to centre the windows
        has_windows = any(
            len(prepared.window_positions(segment)) for segment in recording.signal.segments
        )
        if not has_windows:
            labels = " or ".join(prepared.settings.centre_on)
            raise ExcludedBySpec(
                f"The recording has no event labelled {labels} with room for a window around it."
            )
    return prepared


def _write_recording(
    name: str, prepared: PreparedRecording, writer: TarWriter, on_progress: ProgressCallback | None
) -> tuple[Entry, np.ndarray]:
    """Write a recording's blocks. Return its journal entry and its rows of the part's index."""
    settings = prepared.settings
    channel_names = prepared.channel_names
    channels_per_window = len(channel_names) if settings.multichannel else 1
    block_size = format.block_windows(channels_per_window, settings.samples)
    end_seconds = prepared.recording.signal.segments[-1].end
    dropped: Counter[tuple[int, Fault]] = Counter()
    blocks = []
    index_pieces = []
    for samples, scaling, rows in _rechunk(_encoded_windows(prepared, dropped), block_size):
        if settings.multichannel:
            block_channels = channel_names
        else:
            block_channels = [channel_names[channel] for channel in rows["channel"]]
        metadata = {
            "recording": name,
            "sfreq": settings.sfreq,
            "channel": block_channels,
            "onset": rows["onset"].tolist(),
        }
        blocks.append(writer.add(samples, scaling, metadata))
        index_pieces.append(rows)
        if on_progress:
            on_progress(name, rows["onset"][-1] / end_seconds)
    if not blocks:
        faults = " or ".join(sorted({fault for _, fault in dropped}))
        remedy = "Check the export"
        if "missing" not in faults:
            remedy += ", or keep such windows with keep=flat,saturated"
        raise InputError(f"Every window of the recording is partly {faults}. {remedy}.")
    index_rows = np.concatenate(index_pieces)
    entry = {
        "windows": len(index_rows),
        "channels": channel_names,
        "dropped": sorted([channel, fault, count] for (channel, fault), count in dropped.items()),
        "blocks": {column: [block[column] for block in blocks] for column in blocks[0]},
    }
    return entry, index_rows


def _encoded_windows(
    prepared: PreparedRecording, dropped: Counter[tuple[int, Fault]]
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield chunks of (samples, scaling, index rows), and count dropped windows in ``dropped``."""
    for windows in cut_windows(prepared, dropped):
        samples, scaling = format.encode(windows.signals)
        if not np.isfinite(scaling).all():
            raise InputError(
                "The recording's values are too large to be µV. Check its unit and its format."
            )
        rows = np.empty(len(samples), INDEX_ROW)
        rows["onset"] = windows.onsets
        rows["channel"] = windows.channels
        rows["event"] = windows.events
        yield samples, scaling, rows


def _rechunk(
    chunks: Iterable[tuple[np.ndarray, ...]], size: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """Regroup chunks of parallel arrays into chunks of ``size`` rows. The last may be shorter."""
    leftover: tuple[np.ndarray, ...] = ()
    for arrays in chunks:
        if leftover:
            arrays = tuple(np.concatenate(pair) for pair in zip(leftover, arrays, strict=True))
        n_rows = len(arrays[0])
        n_rows_in_full_chunks = n_rows // size * size
        for start in range(0, n_rows_in_full_chunks, size):
            yield tuple(np.ascontiguousarray(array[start : start + size]) for array in arrays)
        leftover = ()
        if n_rows_in_full_chunks < n_rows:
            leftover = tuple(array[n_rows_in_full_chunks:] for array in arrays)
    if leftover:
        yield tuple(np.ascontiguousarray(array) for array in leftover)
