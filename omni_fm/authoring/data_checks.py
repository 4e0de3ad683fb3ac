"""Check the contracts of the plugins that work on data: sources, tasks and detectors.

A *source* finds and reads the recordings of a corpus. A *task* gives a class to each window of a
shard set, whose *index* is a table with a row for each window. A *detector* finds events in one
channel. The name of a check's function is the title that users see.
"""

import pickle
from collections.abc import Iterator
from itertools import islice
from typing import Any
from unittest import SkipTest

import numpy as np

from omni_fm.authoring.candidate import (
    Candidate,
    ChecksByKind,
    require,
    require_instance,
    simulated_corpus,
    simulated_shards,
)
from omni_fm.evaluation.scoring import COMMON_METRICS
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Detector, Recording
from omni_fm.extension.tasks import Labels, Task
from omni_fm.shards.shard_set import ShardSet

# How much of a corpus is read.
_MAX_RECORDINGS = 3
_MAX_SAMPLES = 4096


def _refusal_error(candidate: Candidate, reason: object, input_name: str) -> Exception:
    """Return a failure if the plugin refused the user's data, and a skip for simulated data."""
    if candidate.input:
        return AssertionError(f"On {candidate.input}: {reason}")
    return SkipTest(
        f"The {candidate.entry.kind} cannot use the simulated cohort, so give --input "
        f"{input_name}. {reason}"
    )


def _first_recordings(candidate: Candidate) -> Iterator[Recording]:
    """Read a few recordings, with a source that has been pickled as it is for a worker process."""
    choice = candidate.choice()
    try:
        source = registry.build("source", choice, candidate.input or simulated_corpus())
        try:
            source = pickle.loads(pickle.dumps(source))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise AssertionError(
                f"The source cannot be sent to a worker process ({error}). Keep only options and "
                "paths in it, and open files in read()."
            ) from None
        paths = list(islice(source.find(), _MAX_RECORDINGS))
        if not paths:
            raise InputError("The source finds no recording.")
        for path in paths:
            recording = source.read(path)
            require_instance(recording, Recording)
            yield recording
    except InputError as error:
        raise _refusal_error(candidate, error, "CORPUS") from None


def _describes_its_recordings(candidate: Candidate) -> None:
    for recording in _first_recordings(candidate):
        signal = recording.signal
        require(
            signal.channels and all(channel.sfreq > 0 for channel in signal.channels),
            "A signal should list its channels, each with its sfreq in Hz.",
        )
        edges = [edge for segment in signal.segments for edge in (segment.onset, segment.end)]
        require(
            edges and np.diff(edges).min() > -1e-6,  # allows for rounding
            "A signal should list its segments in order, and they should not overlap.",
        )
        require(
            recording.modality in (None, "scalp", "ieeg"),
            f"A recording's modality is {recording.modality!r}. Give 'scalp', 'ieeg' or None.",
        )
        require(
            recording.subject is None or isinstance(recording.subject, str),
            "A recording's subject should be a string, or None if it is not known.",
        )
        # An event may lie a little past the end, but one this far out is in the wrong unit.
        onset_limit = 10 * edges[-1]
        require(
            all(event.duration >= 0 and event.onset < onset_limit for event in recording.events),
            "An event lasts less than 0 s, or begins far beyond the recording. Give seconds from "
            "the recording's start, not samples or milliseconds.",
        )


def _reads_the_same_in_chunks(candidate: Candidate) -> None:
    for recording in _first_recordings(candidate):
        signal = recording.signal
        end = min(round(signal.segments[0].duration * signal.channels[0].sfreq), _MAX_SAMPLES)
        one_read = signal.read([0], 0, end)
        require(
            np.shape(one_read) == (1, end),
            f"read([0], 0, {end}) gives {np.shape(one_read)}. It should give (channels, time).",
        )
        expected = one_read.copy()
        one_read[:] = 0  # this spoils later reads if the source returned a view of its data
        chunks = np.hstack([signal.read([0], 0, end // 3), signal.read([0], end // 3, end)])
        require(
            np.array_equal(chunks, expected, equal_nan=True),
            "Reading in two chunks gives other samples than reading at once. read() should return "
            "a new array of the samples start:stop, and should not filter them.",
        )


def _run_task(candidate: Candidate) -> tuple[Task, Labels, ShardSet]:
    task = candidate.build(Task)
    shards = ShardSet(candidate.input or simulated_shards())
    try:
        labels = task.label(shards)
        require_instance(labels, Labels)
        if not (np.asarray(labels.targets) >= 0).any():
            raise InputError("The task labels no window.")
    except InputError as error:
        raise _refusal_error(candidate, error, "SHARDS") from None
    return task, labels, shards


def _labels_each_row_of_the_index(candidate: Candidate) -> None:
    task, labels, shards = _run_task(candidate)
    targets = labels.targets  # each window's class number, or -1 for no label
    classes = list(labels.classes)
    require(
        isinstance(targets, np.ndarray)
        and targets.shape == (len(shards),)
        and targets.dtype.kind == "i",
        "targets should be a NumPy array of signed integers, with one for each row of the index.",
    )
    require(len(set(classes)) == len(classes), "The task's classes should have different names.")
    require(
        targets.min() >= -1 and targets.max() < len(classes),
        f"targets should be positions in the task's {len(classes)} classes, or -1 for no label.",
    )
    # The task's unit says what is scored as one item, such as a channel, by columns of the index.
    unknown_columns = set(task.unit.columns or ()) - set(shards.index)
    require(
        not unknown_columns,
        f"The task's unit names {listing(unknown_columns)}, which the index does not have. Use "
        "columns of the index.",
    )
    overrides_metrics = type(task).metrics is not Task.metrics
    require(
        task.headline in COMMON_METRICS or overrides_metrics,
        f"The task's headline metric, {task.headline}, is unknown. Return it from metrics(), or "
        f"choose one of {listing(COMMON_METRICS, 20)}.",
    )


def _leaves_the_tables_alone_and_names_no_subject(candidate: Candidate) -> None:
    task, labels, shards = _run_task(candidate)
    untouched = ShardSet(candidate.input or simulated_shards())
    for table in ("index", "subjects", "recordings", "channels", "events"):
        require(
            getattr(shards, table).equals(getattr(untouched, table)),
            f"The task changes tables.{table}, which the rest of the run uses. Work on a copy.",
        )
    require(
        np.array_equal(task.label(untouched).targets, labels.targets),
        "The task's labels differ from call to call, so the ranks would disagree. Seed its random "
        "numbers.",
    )
    words = {word.strip(".,:;()'\"") for note in labels.notes for word in note.split()}
    # Names that are numbers are not checked, because a note may have the same number as a count.
    require(
        not any(name in words and not name.isdigit() for name in untouched.subjects["subject"]),
        "A note names a subject, and notes go on the model card. Give a count of subjects instead.",
    )


def _build_detector(candidate: Candidate) -> tuple[Any, float]:
    """Return the detector, and a sampling rate that it accepts."""
    detector = candidate.build(Detector)
    require(
        isinstance(getattr(detector, "label", None), str) and getattr(detector, "epoch", 0) > 0,
        "Give the detector a label for its events, and an epoch in seconds.",
    )
    for sfreq in (2000.0, 256.0, 30000.0):  # intracranial, scalp and microelectrode recordings
        try:
            detector.check(sfreq)
        except InputError:
            continue
        return detector, sfreq
    raise SkipTest("The detector refuses the sampling rates 256, 2,000 and 30,000 Hz.")


def _noise_with_burst(sfreq: float) -> np.ndarray:
    """Return 20 s of 20 µV noise, with a 2,000 µV oscillation of 0.1 s in the middle."""
    signal = 20 * np.random.default_rng(0).standard_normal(round(20 * sfreq), np.float32)
    offsets = np.arange(round(0.1 * sfreq))
    samples_per_cycle = 14  # a ripple at a sampling rate of 2,000 Hz
    burst = 2000 * np.sin(2 * np.pi * offsets / samples_per_cycle) * np.hanning(len(offsets))
    signal[len(signal) // 2 + offsets] += burst
    return signal


def _require_valid_events(events: object, n_times: int) -> None:
    require(
        isinstance(events, np.ndarray) and events.shape[1:] == (2,),
        "detect() should return an array of shape (events, 2). If it finds no event, return "
        "np.empty((0, 2), int).",
    )
    starts, ends = np.transpose(np.asarray(events))
    require(
        ((starts >= 0) & (starts < ends) & (ends <= n_times) & (starts % 1 == 0)).all(),
        "Each event should be (first sample, end) within the signal. Give samples, not seconds.",
    )


def _gives_rows_of_samples(candidate: Candidate) -> None:
    detector, sfreq = _build_detector(candidate)
    signal = _noise_with_burst(sfreq)
    original_signal = signal.copy()
    valid_samples = np.full(len(signal), True)
    events = detector.detect(signal, sfreq, valid_samples)
    _require_valid_events(events, len(signal))
    require(
        np.array_equal(signal, original_signal) and valid_samples.all(),
        "detect() changes the arrays that it is given. Work on a copy.",
    )
    require(
        np.array_equal(detector.detect(signal, sfreq, valid_samples), events),
        "The detector finds other events in a second call. Keep no state, and seed its random "
        "numbers.",
    )


def _finds_nothing_in_a_flat_signal(candidate: Candidate) -> None:
    detector, sfreq = _build_detector(candidate)
    signal = np.zeros_like(_noise_with_burst(sfreq))
    with np.errstate(all="ignore"):
        events = detector.detect(signal, sfreq, np.full(len(signal), True))
        _require_valid_events(events, len(signal))
    require(
        len(events) == 0, "The detector finds events in a flat signal. Compare with >, not with >=."
    )


CHECKS: ChecksByKind = {
    "source": [_describes_its_recordings, _reads_the_same_in_chunks],
    "task": [_labels_each_row_of_the_index, _leaves_the_tables_alone_and_names_no_subject],
    "detector": [_gives_rows_of_samples, _finds_nothing_in_a_flat_signal],
}
