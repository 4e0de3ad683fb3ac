"""Choose rule-based detectors, and run them over many recordings in worker processes.

A detector is a plugin that finds events, such as HFOs, in one channel. A ``Choice`` holds its name
and options. The work is split into jobs, and a job is all or some of the channels of one recording.
The search within a channel is in ``omni_fm.signals.detection``.

``Inputs`` holds the recordings and the *shard spec*, which is the settings for reading and
preprocessing them. *Overrides* are the user's ``key=value`` changes to settings. A
``PreparedRecording`` is an open recording whose channels and preprocessing have been chosen.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.options import Choice
from omni_fm.extension.recordings import Detector
from omni_fm.processes import run_in_workers
from omni_fm.progress import progress
from omni_fm.shards.inputs import ExcludedBySpec, Inputs
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.detection import MIN_VALID_SECONDS, Detected, accepted_sfreqs, detect_events
from omni_fm.signals.prepared import PreparedRecording, prepare_assuming_ieeg

# Detection cuts no windows and keeps each channel's sampling rate, so users cannot set these keys
# of the shard spec. Here `window` only sets how long a constant stretch must be to count as flat.
_FIXED_SPEC_VALUES: dict[str, Any] = {
    "sfreq": None,
    "window": MIN_VALID_SECONDS,
    "stride": None,
    "centre_on": [],
    "multichannel": False,
    "lowpass": None,
}
# With fewer recordings than this for each worker, some workers would be idle. Each recording's
# channels are then split into groups, with one job for each group.
_MIN_RECORDINGS_PER_WORKER = 4


class ChannelResult(NamedTuple):
    """What the named ``detector`` found in one channel. ``label`` is the kind, such as "hfo"."""

    detector: str
    label: str
    detection: Detected


@dataclass
class JobResult:
    """The result of searching all or some of the channels of one recording.

    Attributes
    ----------
    recording : str
        The name of the recording.
    channels : list of ChannelResult
        One result for each detector and channel.
    warnings : list of str
        Warnings about the recording.
    skipped : str or None
        The error that stopped the search, if there was one.
    left_out : str or None
        Why the spec excludes this valid recording, if it does.
    """

    recording: str
    channels: list[ChannelResult] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: str | None = None
    left_out: str | None = None


def choose_detectors(
    names: Sequence[str], overrides: Mapping[str, Any]
) -> tuple[list[Choice], dict[str, Any]]:
    """Divide the overrides between the detectors and the shard spec.

    A key goes to every detector that has an option of that name, and otherwise to the spec. Return
    the detectors with their checked options, and the values for the spec.
    """
    names = list(dict.fromkeys(name.strip() for name in names))
    option_names = {name: registry.option_names("detector", name, "detect") for name in names}
    detector_keys = set().union(*option_names.values())
    if conflicts := sorted(overrides.keys() & _FIXED_SPEC_VALUES.keys()):
        raise InputError(
            f"detect does not take {conflicts[0]}: it cuts no windows, and each detector filters "
            "its own band, at the recording's own sampling rate. Leave it out."
        )
    spec_keys = ShardSpec.model_fields.keys() - _FIXED_SPEC_VALUES.keys()
    known_keys = detector_keys | spec_keys
    if unknown_keys := sorted(overrides.keys() - known_keys):
        raise InputError(f"detect: {unknown('key', unknown_keys[0], known_keys)}")

    choices = []
    for name in names:
        options = {key: value for key, value in overrides.items() if key in option_names[name]}
        choices.append(registry.resolve("detector", Choice(name=name, **options), "detect", name))
    spec_values = {key: value for key, value in overrides.items() if key not in detector_keys}
    return choices, spec_values | _FIXED_SPEC_VALUES


def run_detectors(inputs: Inputs, choices: list[Choice], workers: int) -> list[JobResult]:
    """Search all recordings. The results are in the order in which the jobs finish."""
    n_recordings = len(inputs.files)
    n_groups = workers if n_recordings < _MIN_RECORDINGS_PER_WORKER * workers else 1
    jobs = [
        (inputs.subset([name]), choices, group, n_groups)
        for name in inputs.files
        for group in range(n_groups)
    ]
    results = []
    with ExitStack() as stack:
        finished: Iterator[JobResult]
        if workers > 1:
            finished = stack.enter_context(run_in_workers(_run_job, jobs, workers))
        else:
            finished = (_run_job(*job) for job in jobs)
        update = stack.enter_context(progress("detecting", n_recordings, "recordings"))
        for result in finished:
            results.append(result)
            # If every job fails, the error should be the only output, so a failure shows no bar.
            if result.channels:
                update(len(results) / n_groups)
    return results


def _run_job(inputs: Inputs, choices: list[Choice], group: int, n_groups: int) -> JobResult:
    """Search one of ``n_groups`` groups of a recording's channels, with every detector."""
    result = JobResult(inputs.single_name())
    try:
        recording = inputs.read_unless_excluded(result.recording)
        durations = [segment.duration for segment in recording.signal.segments]
        if max(durations) < MIN_VALID_SECONDS:
            raise InputError(
                f"The recording is too short: a detector needs {MIN_VALID_SECONDS:g} s or more to "
                "set its threshold."
            )
        prepared = prepare_assuming_ieeg(recording, inputs.spec)
        detectors: list[Detector] = [registry.build("detector", choice) for choice in choices]
        result.warnings = prepared.warnings
        # Every detector checks the sampling rates before the first one starts its long search.
        # Each entry maps the channels that a detector can search to their sampling rates.
        usable_sfreqs = [
            accepted_sfreqs(prepared, detector, result.warnings) for detector in detectors
        ]
        for choice, detector, sfreqs in zip(choices, detectors, usable_sfreqs, strict=True):
            for detection in _search_group(prepared, detector, sfreqs, group, n_groups):
                result.channels.append(ChannelResult(choice.name, detector.label, detection))

        half_duration = sum(durations) / 2
        for _, _, detection in result.channels:
            if detection.seconds < half_duration:
                result.warnings.append(
                    f"{detection.channel}: most of this channel is flat, missing or saturated. "
                    "Only the rest was searched."
                )
    except ExcludedBySpec as reason:
        result.left_out = str(reason)
    except Exception as error:
        result.skipped = inputs.skip_reason(error)
    return result


def _search_group(
    prepared: PreparedRecording,
    detector: Detector,
    sfreqs: Mapping[str, float],
    group: int,
    n_groups: int,
) -> Iterator[Detected]:
    """Split the channels in ``sfreqs`` into ``n_groups``, and search the one numbered ``group``."""
    first = len(sfreqs) * group // n_groups
    end = len(sfreqs) * (group + 1) // n_groups
    channels = list(sfreqs)[first:end]
    # Channels with the same sampling rate are searched together.
    for sfreq in {sfreqs[channel] for channel in channels}:
        same_sfreq = [channel for channel in channels if sfreqs[channel] == sfreq]
        yield from detect_events(prepared, detector, same_sfreq, sfreq)
