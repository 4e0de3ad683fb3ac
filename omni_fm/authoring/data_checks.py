"""What must hold for every source, task and detector."""

import pickle
from collections.abc import Iterator
from itertools import islice
from typing import Any
from unittest import SkipTest

import numpy as np

from omni_fm.authoring.candidate import (
    Candidate,
    Checks,
    require,
    require_instance,
    simulated_corpus,
    simulated_shards,
)
from omni_fm.evaluation.scoring import COMMON
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Detector, Recording
from omni_fm.extension.tasks import Labels, Task
from omni_fm.shards.shard_set import ShardSet

_MOST_RECORDINGS = 3


def _not_for_it(candidate: Candidate, reason: object, what: str) -> Exception:
    if candidate.input:
        return AssertionError(f"On {candidate.input}: {reason}")
    return SkipTest(f"The simulated cohort is not for it, so give --input {what}. {reason}")


def _recordings(candidate: Candidate) -> Iterator[Recording]:
    choice = candidate.choice()
    try:
        source = registry.build("source", choice, candidate.input or simulated_corpus())
        try:
            source = pickle.loads(pickle.dumps(source))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise AssertionError(
                f"It cannot be sent to a worker process ({error}). Keep only options and paths in "
                "it, and open files in read."
            ) from None
        if not (paths := list(islice(source.find(), _MOST_RECORDINGS))):
            raise InputError("It finds no recording.")
        for path in paths:
            require_instance(recording := source.read(path), Recording)
            yield recording
    except InputError as error:
        raise _not_for_it(candidate, error, "CORPUS") from None


def _describes_its_recordings(candidate: Candidate) -> None:
    for recording in _recordings(candidate):
        signal = recording.signal
        require(
            signal.channels and all(channel.sfreq > 0 for channel in signal.channels),
            "A signal should list its channels, each with its sfreq in Hz.",
        )
        edges = [edge for own in signal.segments for edge in (own.onset, own.end)]
        require(
            edges and np.diff(edges).min() > -1e-6,
            "A signal should list its segments in order, and they should not overlap.",
        )
        require(
            recording.modality in (None, "scalp", "ieeg"),
            f"Its modality is {recording.modality!r}. Give 'scalp', 'ieeg' or None.",
        )
        require(
            recording.subject is None or isinstance(recording.subject, str),
            "A recording's subject should be a string, or None if it is not known.",
        )
        require(
            all(event.duration >= 0 and event.onset < 10 * edges[-1] for event in recording.events),
            "An event lasts less than 0 s, or begins far beyond the recording. Give seconds from "
            "the recording's start, not samples or milliseconds.",
        )


def _reads_the_same_in_chunks(candidate: Candidate) -> None:
    for signal in (recording.signal for recording in _recordings(candidate)):
        end = min(round(signal.segments[0].duration * signal.channels[0].sfreq), 4096)
        whole = signal.read([0], 0, end)
        require(
            np.shape(whole) == (1, end),
            f"read([0], 0, {end}) gives {np.shape(whole)}. It should give (channels, time).",
        )
        kept = whole.copy()
        whole[:] = 0
        chunks = np.hstack([signal.read([0], 0, end // 3), signal.read([0], end // 3, end)])
        require(
            np.array_equal(chunks, kept, equal_nan=True),
            "Two chunks differ from one read of both. read should return a new array of samples "
            "start:stop, and should not filter them.",
        )


def _labels(candidate: Candidate) -> tuple[Task, Labels, ShardSet]:
    task, shards = candidate.build(Task), ShardSet(candidate.input or simulated_shards())
    try:
        require_instance(labels := task.label(shards), Labels)
        if not (np.asarray(labels.targets) >= 0).any():
            raise InputError("It labels no window.")
    except InputError as error:
        raise _not_for_it(candidate, error, "SHARDS") from None
    return task, labels, shards


def _labels_each_row_of_the_index(candidate: Candidate) -> None:
    task, labels, shards = _labels(candidate)
    targets, classes = labels.targets, list(labels.classes)
    require(
        isinstance(targets, np.ndarray)
        and targets.shape == (len(shards),)
        and targets.dtype.kind == "i",
        "targets should be a NumPy array of signed integers, with one for each row of the index.",
    )
    require(len(set(classes)) == len(classes), "Its classes should have different names.")
    require(
        targets.min() >= -1 and targets.max() < len(classes),
        f"targets should be positions in its {len(classes)} classes, or -1 for no label.",
    )
    strange = set(task.unit.columns or ()) - set(shards.index)
    require(not strange, f"Its unit names {listing(strange)}. Use columns of the index.")
    require(
        task.headline in COMMON or type(task).metrics is not Task.metrics,
        f"Its headline is {task.headline}. Return that from metrics, or take one of "
        f"{listing(COMMON, 20)}.",
    )


def _leaves_the_tables_alone_and_names_no_subject(candidate: Candidate) -> None:
    task, labels, shards = _labels(candidate)
    fresh = ShardSet(candidate.input or simulated_shards())
    for name in ("index", "subjects", "recordings", "channels", "events"):
        require(
            getattr(shards, name).equals(getattr(fresh, name)),
            f"It changes tables.{name}, which the rest of the run uses. Work on a copy.",
        )
    require(
        np.array_equal(task.label(fresh).targets, labels.targets),
        "Its labels differ from call to call, so the ranks would disagree. Seed what it draws.",
    )
    words = {word.strip(".,:;()'\"") for note in labels.notes for word in note.split()}
    require(
        not any(name in words and not name.isdigit() for name in fresh.subjects["subject"]),
        "A note names a subject, and notes go on the model card. Give a count.",
    )


def _detected(candidate: Candidate, flat: bool = False) -> tuple[Any, np.ndarray, float]:
    """Return a detector, and noise with a large burst at the first rate that it takes."""
    detector = candidate.build(Detector)
    require(
        isinstance(getattr(detector, "label", None), str) and getattr(detector, "epoch", 0) > 0,
        "Give it a label for its events, and an epoch in seconds.",
    )
    for sfreq in (2000.0, 256.0, 30000.0):
        try:
            detector.check(sfreq)
        except InputError:
            continue
        signal = 20 * np.random.default_rng(0).standard_normal(round(20 * sfreq), np.float32)
        burst = np.arange(round(0.1 * sfreq))
        signal[len(signal) // 2 + burst] += (
            2000 * np.sin(2 * np.pi * burst / 14) * np.hanning(len(burst))
        )
        return detector, signal * (not flat), sfreq
    raise SkipTest("It refuses 256, 2,000 and 30,000 Hz.")


def _require_events(found: object, samples: int) -> None:
    require(
        isinstance(found, np.ndarray) and found.shape[1:] == (2,),
        "detect should return an array of shape (events, 2). With no event, np.empty((0, 2), int).",
    )
    starts, ends = np.transpose(np.asarray(found))
    require(
        ((starts >= 0) & (starts < ends) & (ends <= samples) & (starts % 1 == 0)).all(),
        "Each event should be (first sample, end) within the signal. Give samples, not seconds.",
    )


def _gives_rows_of_samples(candidate: Candidate) -> None:
    detector, signal, sfreq = _detected(candidate)
    given, sound = signal.copy(), np.full(len(signal), True)
    _require_events(found := detector.detect(given, sfreq, sound), len(signal))
    require(
        np.array_equal(given, signal) and sound.all(),
        "detect changes the arrays that it is given. Work on a copy.",
    )
    require(
        np.array_equal(detector.detect(given, sfreq, sound), found),
        "It finds other events the second time. Keep no state, and seed what it draws.",
    )


def _finds_nothing_in_a_flat_signal(candidate: Candidate) -> None:
    detector, signal, sfreq = _detected(candidate, flat=True)
    with np.errstate(all="ignore"):
        _require_events(found := detector.detect(signal, sfreq, signal == 0), len(signal))
    require(not len(found), "It finds events in a flat signal. Compare with >, not with >=.")


CHECKS: Checks = {
    "source": [_describes_its_recordings, _reads_the_same_in_chunks],
    "task": [_labels_each_row_of_the_index, _leaves_the_tables_alone_and_names_no_subject],
    "detector": [_gives_rows_of_samples, _finds_nothing_in_a_flat_signal],
}
