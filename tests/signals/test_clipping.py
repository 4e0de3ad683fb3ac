"""Which windows keep=saturated keeps and marks, and which stay dropped."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter

from builders import noise, write_edf
from omni_fm.extension.recordings import Recording
from omni_fm.prediction.clipped_time import ClippedTime
from omni_fm.signals import ArraySignal, open_signal, windows
from omni_fm.signals.prepared import prepare
from omni_fm.signals.preprocessing import Preprocessing

SFREQ = 256
RAIL = 3276.7  # the range that write_edf states
ONSETS = set(range(0, 40, 4))


def seconds(start, stop):
    return slice(round(start * SFREQ), round(stop * SFREQ))


def prepared(signal, **settings):
    defaults = {"notch": "off", "window": 4, "modality": "scalp"}
    return prepare(Recording(signal), Preprocessing(**defaults | settings))


def outcome(signal, **settings):
    """Return the onsets of the first channel's dropped and clipped windows, and the counts."""
    dropped, kept, clipped = Counter(), set(), set()
    for chunk in windows.cut_windows(prepared(signal, **settings), dropped):
        is_first = chunk.channels <= 0
        kept.update(chunk.onsets[is_first])
        clipped.update(chunk.onsets[is_first & chunk.clipped])
    return ONSETS - kept, clipped, {fault: count for (_, fault), count in dropped.items()}


def edf(tmp_path, signals):
    return open_signal(write_edf(tmp_path / "a.edf", signals))


@pytest.fixture(params=[2**22, 2000, 500], autouse=True)
def chunks_of_any_length(request, monkeypatch):
    monkeypatch.setattr(windows, "CHUNK_VALUES", request.param)


@pytest.mark.parametrize("sfreq", [256, 100])
@pytest.mark.parametrize("stated_range", ["true", "too wide", "none"])
def test_plateaus_are_kept_unless_they_fill_the_window(tmp_path, stated_range, sfreq):
    rail = RAIL if stated_range == "true" else 500
    signals = noise(40)
    signals[0, seconds(5, 5.05)] = rail
    signals[0, seconds(9, 11)] = -rail
    signals[0, seconds(18, 29)] = rail
    signal = edf(tmp_path, signals)
    if stated_range == "none":
        signal = ArraySignal(signals, SFREQ, unit="uV")
    kept = outcome(signal, keep="saturated", sfreq=sfreq)
    assert kept == ({20, 24}, {4, 8, 16, 28}, {"flat": 2})
    assert outcome(signal, keep="flat,saturated", sfreq=sfreq)[0] == set()
    dropped, _, counts = outcome(signal, sfreq=sfreq)
    if stated_range == "true":
        assert (dropped, counts) == ({4, 8, 16, 20, 24, 28}, {"saturated": 6})
    else:
        assert (dropped, counts) == ({8, 16, 20, 24, 28}, {"flat": 5})


def test_a_blocked_amplifier_counts_as_clipped(tmp_path):
    signals = noise(40)
    signals[0, seconds(8.2, 11.5)] = signals[0, seconds(16.2, 26)] = 1000  # ahead of the filter
    signals[0] = lfilter(*butter(1, 1.6, "highpass", fs=SFREQ), signals[0])
    signal = edf(tmp_path, signals)
    assert outcome(signal)[0] == {8, 16, 20, 24}
    assert outcome(signal, keep="saturated") == ({20}, {8, 16, 24}, {"flat": 1})


@pytest.mark.parametrize("offset", [0, 2000])
def test_dropouts_are_not_clipping(tmp_path, offset):
    signals = noise(40) + offset
    signals[0, seconds(9, 10)] = 0
    signals[0, seconds(21, 22)] = signals[0, 21 * SFREQ - 1]
    assert outcome(edf(tmp_path, signals), keep="saturated") == ({8, 20}, set(), {"flat": 2})


@pytest.mark.parametrize("level", [0, 50, RAIL])
@pytest.mark.parametrize("flicker", [0, 0.1])
def test_a_dead_channel_stays_dropped(tmp_path, level, flicker):
    signals = noise(40)
    signals[0] = level
    signals[0, ::200] -= flicker
    assert outcome(edf(tmp_path, signals), keep="saturated") == (ONSETS, set(), {"flat": 10})


def test_a_signal_that_jumps_between_the_rails_is_not_stuck(tmp_path):
    signals = noise(40)
    signals[0, seconds(8, 16)] = np.tile(np.repeat([RAIL, -RAIL], 32), 32)
    assert outcome(edf(tmp_path, signals), keep="saturated") == (set(), {8, 12}, {})


def test_a_window_is_clipped_if_any_of_its_channels_is(tmp_path):
    signals = noise(40)
    signals[2, seconds(9, 10)] = RAIL
    assert outcome(edf(tmp_path, signals), keep="saturated", multichannel=True)[1] == {8}


def test_an_event_gets_the_share_of_its_time_in_clipped_windows(tmp_path):
    signals = noise(40)
    signals[0, seconds(9, 10)] = signals[1, seconds(11, 13)] = RAIL
    recording = prepared(edf(tmp_path, signals), keep="saturated")
    clipped = ClippedTime(recording)
    for chunk in windows.cut_windows(recording, Counter()):
        clipped.add(chunk)
    events = pd.DataFrame(
        {
            "onset": [4, 4, 4, 4, 9, 30],
            "duration": [16, 16, 16, 16, 0, 0],
            "channel": ["Fp1", "Fp2", "Cz", None, "Fp1", "Fp1"],
        }
    )
    assert clipped.n_windows == 3
    assert clipped.mark(events)["clipped"].tolist() == [0.25, 0.5, 0, 0.5, 1, 0]
