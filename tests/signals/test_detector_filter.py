import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from omni_fm.signals import band_pass, joined_runs, runs_of


@pytest.mark.parametrize(
    ("sfreq", "low", "high"),
    [(1000, 80, 300), (1024, 100, 200), (2000, 80, 300), (1000, 250, None)],
)
def test_the_band_pass_is_scipys_chebyshev_forward_and_backward(sfreq, low, high):
    x = np.random.default_rng(0).normal(size=150 * sfreq)
    edges = ([low, high], [low - 0.5, high + 0.5]) if high else (low, low - 0.5)
    order, natural = signal.cheb2ord(*edges, 0.5, 93, fs=sfreq)
    kind = "bandpass" if high else "highpass"
    sections = signal.cheby2(order, 93, natural, kind, output="sos", fs=sfreq)
    gain = abs(signal.sosfreqz(sections, np.fft.rfftfreq(len(x), 1 / sfreq), fs=sfreq)[1]) ** 2
    expected, inner = np.fft.irfft(np.fft.rfft(x) * gain), slice(10 * sfreq, -10 * sfreq)
    drifting = (x + 3000 + 500 * np.sin(np.arange(len(x)) / sfreq)).astype(np.float32)
    for envelope, values in ((False, expected), (True, abs(signal.hilbert(expected)))):
        error = (band_pass(drifting, sfreq, low, high, envelope) - values)[inner]
        assert error.std() < 0.02 * expected.std()


def test_a_drifting_signal_does_not_ring_at_its_ends():
    drift = np.linspace(-2000, 2000, 3000, dtype=np.float32)
    assert abs(band_pass(drift, 1000, 80, 300)).max() < 0.01


@given(st.lists(st.booleans(), max_size=40), st.integers(1, 4))
def test_joining_runs_fills_the_short_gaps_between_them(marks, gap):
    text = "".join("x" if mark else " " for mark in marks)
    for size in [*range(1, gap)] * 2:
        text = text.replace(f"x{' ' * size}x", "x" * (size + 2))
    filled = np.zeros(len(marks), bool)
    for first, end in joined_runs(runs_of(np.array(marks, bool))[::-1], gap):
        filled[first:end] = True
    assert filled.tolist() == [letter == "x" for letter in text]
