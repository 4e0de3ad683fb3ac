"""``omni-fm detect``: recordings in, a table of the events that rules find out."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.options import Choice
from omni_fm.extension.recordings import Detector, Modality
from omni_fm.processes import in_workers, require_workers, workers_for
from omni_fm.progress import progress
from omni_fm.recipes.layers import Overrides, nested
from omni_fm.shards.inputs import Inputs, LeftOut, log_warnings, open_inputs
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.detection import SHORTEST_SECONDS, Detected, detected, rates_of
from omni_fm.signals.prepared import prepare_assuming_ieeg
from omni_fm.signals.runs import joined_runs
from omni_fm.storage import StrPath, write_json
from omni_fm.tables.writing import write_sheet
from omni_fm.version import __version__

COLUMNS = [
    "onset",
    "duration",
    "channel",
    "detector",
    "label",
    "recording",
    "montage",
    "detected_in",
]
# What a spec says of windows does not apply. This `window` only sets how long a flat run is.
_FIXED: dict[str, Any] = {
    "sfreq": None,
    "window": SHORTEST_SECONDS,
    "stride": None,
    "centre_on": [],
    "multichannel": False,
    "lowpass": None,
}
_RECORDED = {"montage", "notch", "highpass", "channels", "exclude", "keep", "unit"}

_Rows = list[dict[str, Any]]


@dataclass
class _Share:
    """What became of some of a recording's channels."""

    recording: str
    found: list[tuple[Choice, str, Detected]] = field(default_factory=list)  # with their label
    warnings: list[str] = field(default_factory=list)
    skipped: str | None = None
    left_out: str | None = None


def detect(
    detector: str | Sequence[str],
    input: StrPath,
    out: StrPath | None = None,
    *,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
    workers: int | None = None,
) -> dict[str, Any]:
    """Run one or several detectors over a recording, or a folder of them.

    Returns the ``events`` and the ``channels`` with their rates, as lists of rows, and the
    recordings that were ``skipped``. They are also written to ``out``, a ``.tsv`` file, and to a
    ``.json`` file beside it.
    """
    require_workers(workers)
    target = None if out is None else Path(out).expanduser()
    if target:
        _require_free(target)
    given = nested(overrides)
    choices = _choices(detector.split(",") if isinstance(detector, str) else detector, given)
    inputs = open_inputs(input, spec, modality, given | _FIXED)
    shares = _run(inputs, choices, workers or workers_for(sum(inputs.sizes().values())))
    skipped = {own.recording: own.skipped for own in shares if own.skipped}
    left_out = {own.recording: own.left_out for own in shares if own.left_out}
    unused = skipped | left_out
    if not (shares := [own for own in shares if own.recording not in unused]):
        raise inputs.none_usable(skipped, left_out)

    events, channels = _tables(shares, inputs)
    about = {
        "omni_fm_version": __version__,
        "detectors": [choice.model_dump() for choice in choices],
        "preprocessing": inputs.spec.model_dump(mode="json", include=_RECORDED),
        "channels": channels,
        "warnings": _warn(shares),
        "left_out": left_out,
        "skipped": skipped,
    }
    if target:
        write_sheet(target, COLUMNS, (list(row.values()) for row in events))
        write_json(target.with_suffix(".json"), about)
    return about | {"events": events}


def _require_free(target: Path) -> None:
    """An earlier detection can be made again, and is replaced. Someone's own table is not."""
    if target.suffix != ".tsv" or target.is_dir():
        raise InputError(f"--out is {target}, but it should be a file that ends in .tsv.")
    starts = {target: "\t".join(COLUMNS) + "\n", target.with_suffix(".json"): '{\n "omni_fm_v'}
    for path, start in starts.items():
        if path.exists() and path.stat().st_size:
            with path.open(encoding="utf-8", errors="replace") as file:
                if file.read(len(start)) != start:
                    raise InputError(f"{path} is not as detect wrote it. Choose a new --out.")


def _choices(names: Sequence[str], given: dict[str, Any]) -> list[Choice]:
    """Take the detectors' keys out of ``given``. Each goes to every detector that has it."""
    names = list(dict.fromkeys(name.strip() for name in names))
    keys = {name: registry.option_names("detector", name, "detect") for name in names}
    theirs = set().union(*keys.values())
    if clash := sorted(given.keys() & _FIXED.keys()):
        raise InputError(
            f"detect does not take {clash[0]}: it cuts no windows, and a detector has its own "
            "band, at the recording's own rate. Leave it out."
        )
    if strange := sorted(given.keys() - theirs - set(ShardSpec.model_fields)):
        known = theirs | ShardSpec.model_fields.keys() - _FIXED.keys()
        raise InputError(f"detect: {unknown('key', strange[0], known)}")
    values = {key: given.pop(key) for key in theirs & given.keys()}
    own = [Choice(name=n, **{key: values[key] for key in keys[n] & values.keys()}) for n in names]
    return [registry.resolve("detector", choice, "detect", choice.name) for choice in own]


def _run(inputs: Inputs, choices: list[Choice], workers: int) -> list[_Share]:
    # With few recordings, the workers share each one's channels.
    count = workers if len(inputs.files) < 4 * workers else 1
    jobs = [(inputs.only([n]), choices, k, count) for n in inputs.files for k in range(count)]
    shares = []
    with ExitStack() as stack:
        results: Any = (_share(*job) for job in jobs)
        if workers > 1:
            results = stack.enter_context(in_workers(_share, jobs, workers))
        update = stack.enter_context(progress("detecting", len(inputs.files), "recordings"))
        for share in results:
            shares.append(share)
            if share.found:  # else an error may be coming, and it should stand alone
                update(len(shares) / count)
    return shares


def _share(inputs: Inputs, choices: list[Choice], number: int, count: int) -> _Share:
    share = _Share(inputs.only_name())
    try:
        recording = inputs.read_if_asked_for(share.recording)
        if max(segment.duration for segment in recording.signal.segments) < SHORTEST_SECONDS:
            raise InputError(f"It is too short: a threshold needs {SHORTEST_SECONDS:g} s or more.")
        prepared = prepare_assuming_ieeg(recording, inputs.spec)
        detectors: list[Detector] = [registry.build("detector", choice) for choice in choices]
        share.warnings = prepared.warnings
        every = [rates_of(prepared, detector, share.warnings) for detector in detectors]
        for choice, detector, rates in zip(choices, detectors, every, strict=True):
            own = list(rates)[len(rates) * number // count : len(rates) * (number + 1) // count]
            for rate in {rates[name] for name in own}:
                found = detected(prepared, detector, [n for n in own if rates[n] == rate], rate)
                share.found += [(choice, detector.label, channel) for channel in found]
        duration = sum(segment.duration for segment in recording.signal.segments)
        share.warnings += [
            f"{channel.channel}: most of it is flat, missing or saturated. The rest is searched."
            for _, _, channel in share.found
            if channel.seconds < duration / 2
        ]
    except LeftOut as reason:
        share.left_out = str(reason)
    except Exception as error:
        share.skipped = inputs.reason(error)
    return share


def _tables(shares: list[_Share], inputs: Inputs) -> tuple[_Rows, _Rows]:
    """Their order does not depend on the workers."""
    channels: list[tuple[Any, ...]] = []
    alike: dict[tuple[str, str, str], dict[str, np.ndarray]] = {}
    for share in shares:
        for choice, label, own in share.found:
            alike.setdefault((share.recording, own.channel, label), {})[choice.name] = own.events
            count, minutes = len(own.events), own.seconds / 60
            rate = count / minutes if minutes else None
            channels.append((share.recording, own.channel, choice.name, count, minutes, rate))
    names = {own.recording for own in shares}
    about = {name: (inputs.spec.montage, inputs.mark_of(name)) for name in names}
    events = [
        (round(onset, 6), round(end - onset, 6), channel, finders, label, name, *about[name])
        for (name, channel, label), found in alike.items()
        for onset, end, finders in _once(found)
    ]
    columns = ["recording", "channel", "detector", "events", "minutes", "per_minute"]
    return (
        [dict(zip(COLUMNS, row, strict=True)) for row in sorted(events, key=lambda e: (e[5], e))],
        [dict(zip(columns, row, strict=True)) for row in sorted(channels)],
    )


def _once(found: dict[str, np.ndarray]) -> Iterator[tuple[float, float, str]]:
    """Join what several detectors find, which would otherwise count twice in every rate."""
    joined = joined_runs(np.vstack(list(found.values())), 0)
    finders: list[set[str]] = [set() for _ in joined]
    for name, events in found.items():
        for position in np.searchsorted(joined[:, 0], events[:, 0], "right") - 1:
            finders[position].add(name)
    for (onset, end), names in zip(joined.tolist(), finders, strict=True):
        yield onset, end, "+".join(sorted(names))


def _warn(shares: list[_Share]) -> dict[str, list[str]]:
    alike: dict[str, list[str]] = {}
    for warning, name in sorted({(text, own.recording) for own in shares for text in own.warnings}):
        alike.setdefault(warning, []).append(name)
    log_warnings(alike, "The .json file")
    return alike
