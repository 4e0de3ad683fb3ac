"""Run a classifier that sees the context of each window: its neighbours, and the other channels.

Such a ``ContextClassifier`` works in two steps. First each window gets a *state*, alone. Then the
states of one *stretch* (a run of windows without a gap) are classified together. A *moment* is all
channels at one onset. Shards and recordings both come through ``stretch_probabilities``.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from omni_fm.extension.context import ContextClassifier
from omni_fm.extension.errors import InputError
from omni_fm.inference.runner import Forward, probability_forward, run_batch, state_forward
from omni_fm.inference.sources.recordings import RecordingSource
from omni_fm.models.network import device_of
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.signals.stretches import Stretch, arrange
from omni_fm.signals.windows import Windows

_MOMENTS_AT_ONCE = 64
_MARGIN = 0.1  # seconds of context beyond what a classifier asks for, against rounding errors


def notes_without_context(network: nn.Module) -> list[str]:
    """Return a warning if this network needs context, for a command that has only windows."""
    if not isinstance(network, ContextClassifier):
        return []
    return [
        "The model was trained to see the neighbours of each window, and here it gets each window "
        "alone, so it may do far worse. omni-fm predict and evaluate give it the neighbours."
    ]


def require_regular_windows(settings: ResolvedPreprocessing) -> None:
    """Refuse windows that cannot be arranged by channel and time."""
    if settings.multichannel or settings.centre_on:
        raise InputError(
            "A model that sees the context of each window needs single-channel windows at regular "
            "steps. Cut them without multichannel=true and without centre_on."
        )


def stretch_probabilities(
    classifier: ContextClassifier,
    stretches: Iterable[Stretch],
    states: np.ndarray,
    wanted: range,
) -> np.ndarray:
    """Classify some windows in their context.

    ``states`` has a row for each window that the stretches' positions refer to. Return the
    probabilities of the windows at the positions ``wanted``, in shape (n_wanted, n_classes).
    """
    positions_done, results = [], []
    for onsets, positions in stretches:
        is_wanted = (positions >= wanted.start) & (positions < wanted.stop)
        moments = np.flatnonzero(is_wanted.any(axis=1))
        if not len(moments):
            continue
        for start in range(moments[0], moments[-1] + 1, _MOMENTS_AT_ONCE):
            stop = min(start + _MOMENTS_AT_ONCE, moments[-1] + 1)
            probabilities = _classify_moments(classifier, onsets, positions, states, start, stop)
            positions_done.append(positions[start:stop][is_wanted[start:stop]])
            results.append(probabilities[is_wanted[start:stop]])
    return np.concatenate(results)[np.argsort(np.concatenate(positions_done))]


def _classify_moments(
    classifier: ContextClassifier,
    onsets: np.ndarray,
    positions: np.ndarray,
    states: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """Return the probabilities (moments, channels, classes) from one moment up to another."""
    first = np.searchsorted(onsets, onsets[start] - classifier.history - _MARGIN)
    end = np.searchsorted(onsets, onsets[stop - 1] + classifier.lookahead + _MARGIN)
    present = positions[first:end] >= 0
    table = np.where(present[..., None], states[positions[first:end]], 0)
    # Days of seconds would lose their fractions in float32, so they are counted from here.
    offsets = (onsets[first:end] - onsets[start]).astype(np.float32)
    device = device_of(classifier)
    inputs = [torch.from_numpy(array[None]).to(device) for array in (table, present, offsets)]
    wanted = slice(int(start - first), int(stop - first))
    with torch.inference_mode():
        logits = classifier.classify_in_context(inputs[0], inputs[1], inputs[2], wanted)
        return logits[0].float().softmax(dim=-1).cpu().numpy()


def recording_probabilities(
    classifier: nn.Module, source: RecordingSource
) -> Iterator[tuple[Windows, np.ndarray]]:
    """Yield each chunk of a recording's windows with its probabilities, for any classifier."""
    if not isinstance(classifier, ContextClassifier):
        return run_on_chunks(probability_forward(classifier), source)
    require_regular_windows(source.prepared.settings)
    chunks = run_on_chunks(state_forward(classifier), source)
    return _chunks_in_context(classifier, source.prepared, chunks)


def run_on_chunks(
    forward: Forward, source: RecordingSource
) -> Iterator[tuple[Windows, np.ndarray]]:
    """Yield each chunk of a recording's windows with the network's output."""
    for windows, batch in source.chunks():
        yield windows, run_batch(forward, source, batch)


def _chunks_in_context(
    classifier: ContextClassifier,
    prepared: PreparedRecording,
    chunks: Iterable[tuple[Windows, np.ndarray]],
) -> Iterator[tuple[Windows, np.ndarray]]:
    """Turn a recording's chunks of windows with states into the same chunks with probabilities.

    A chunk waits until its later context has arrived, and is forgotten once no other needs it. The
    yielded windows have no samples.
    """
    breaks = prepared.segment_onsets
    kept: deque[tuple[Windows, np.ndarray]] = deque()
    n_yielded = 0  # of the kept chunks

    def classify_next() -> tuple[Windows, np.ndarray]:
        sizes = [len(states) for _, states in kept]
        wanted = range(sum(sizes[:n_yielded]), sum(sizes[: n_yielded + 1]))
        onsets = np.concatenate([windows.onsets for windows, _ in kept])
        channels = np.concatenate([windows.channels for windows, _ in kept])
        all_states = np.concatenate([states for _, states in kept])
        settings = prepared.settings
        stretches = arrange(onsets, channels, settings.stride, settings.sfreq, breaks)
        probabilities = stretch_probabilities(classifier, stretches, all_states, wanted)
        return kept[n_yielded][0], probabilities

    for windows, states in chunks:
        kept.append((replace(windows, signals=windows.signals[:, :, :0].copy()), states))
        while kept[n_yielded][0].onsets[-1] + classifier.lookahead + _MARGIN < windows.onsets[-1]:
            yield classify_next()
            n_yielded += 1
        earliest_needed = kept[n_yielded][0].onsets[0] - classifier.history - _MARGIN
        while kept[0][0].onsets[-1] < earliest_needed:
            kept.popleft()
            n_yielded -= 1
    while n_yielded < len(kept):
        yield classify_next()
        n_yielded += 1
