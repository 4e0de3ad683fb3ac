"""The notch and the band-pass: zero phase, and run over a signal of any length in chunks."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from omni_fm.signals.preprocessing import Resolved

NOTCH_QUALITY = 30.0
BAND_ORDER = 4
# The share of a transient that may be left where chunks meet. It is below float32's resolution.
_SETTLED = 1e-8


def filtered(
    chunks: Iterable[np.ndarray], settings: Resolved, notch: float | None
) -> Iterator[np.ndarray]:
    """Filter the consecutive chunks (channels, time) of one segment forward and backward."""
    if not (notch or settings.highpass or settings.lowpass):
        yield from chunks
        return
    from scipy.signal import sosfilt, sosfilt_zi

    sections = _design(settings, notch)
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sections)
    margin = math.ceil(math.log(_SETTLED) / math.log(max(slowest, 0.5)))
    line = notch / settings.sfreq if notch else None
    at_rest = sosfilt_zi(sections)[:, None, :]

    def backward(values: np.ndarray) -> np.ndarray:
        reverse = values[:, ::-1]
        return sosfilt(sections, reverse, zi=at_rest * reverse[:, :1])[0][:, ::-1]

    # The forward pass carries its state. The backward pass starts `margin` samples ahead.
    state = held = tail = None
    for chunk in _at_least(chunks, margin + 1):
        if state is None:
            lead = _continuation(chunk[:, : margin + 1], margin, line)[:, ::-1]
            _, state = sosfilt(sections, lead, zi=at_rest * lead[:, :1])
        forward, state = sosfilt(sections, chunk, zi=state)
        if held is not None:
            both = np.concatenate([held, forward[:, :margin]], axis=1)
            yield backward(both)[:, : held.shape[1]].astype(np.float32)
        held, tail = forward, chunk[:, : -margin - 2 : -1]
    if held is not None and tail is not None:
        beyond, _ = sosfilt(sections, _continuation(tail, margin, line), zi=state)
        both = np.concatenate([held, beyond], axis=1)
        yield backward(both)[:, : held.shape[1]].astype(np.float32)


def _design(settings: Resolved, notch: float | None) -> np.ndarray:
    from scipy.signal import butter, iirnotch

    sections = []
    if notch:
        sections.append(np.concatenate(iirnotch(notch, NOTCH_QUALITY, fs=settings.sfreq)))
    for kind, edge in (("highpass", settings.highpass), ("lowpass", settings.lowpass)):
        if edge:
            sections.append(butter(BAND_ORDER, edge, kind, fs=settings.sfreq, output="sos"))
    return np.vstack(sections)


def _at_least(chunks: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    """Join chunks, so that none is shorter than ``samples`` unless the whole signal is."""
    ready: list[np.ndarray] = []
    waiting: list[np.ndarray] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(part.shape[1] for part in waiting) >= samples:
            if ready:
                yield _joined(ready)
            ready, waiting = waiting, []
    if ready or waiting:
        yield _joined(ready + waiting)


def _joined(chunks: list[np.ndarray]) -> np.ndarray:
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks, axis=1)


def _continuation(inward: np.ndarray, samples: int, line: float | None) -> np.ndarray:
    """Invent the samples beyond an edge, from the signal as seen from that edge inward.

    The signal is mirrored, but its line noise goes on in phase. Mirrored noise would jump in
    phase, and the notch would let half a second of it through.
    """
    rest, hum = inward.astype(np.float64), 0.0
    if line:
        phase = 2 * np.pi * line * np.arange(inward.shape[1])
        basis = np.stack([np.cos(phase), np.sin(phase), np.ones_like(phase)])
        near = min(inward.shape[1], round(NOTCH_QUALITY / line))
        weights = (rest[:, :near] @ np.linalg.pinv(basis[:, :near]))[:, :2]
        rest = rest - weights @ basis[:2]
        outward = -2 * np.pi * line * np.arange(1, samples + 1)
        hum = weights @ np.stack([np.cos(outward), np.sin(outward)])
    return np.pad(rest, ((0, 0), (samples, 0)), mode="reflect")[:, samples - 1 :: -1] + hum
