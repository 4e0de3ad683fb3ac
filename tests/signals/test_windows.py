import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal as scipy_signal

from builders import SCALP, noise, sharded, tone, trace, write_edf
from omni_fm import InputError
from omni_fm.extension import Recording
from omni_fm.signals import ArraySignal, open_signal, windows
from omni_fm.signals.prepared import prepare
from omni_fm.signals.preprocessing import Preprocessing


def cut(signal, **settings):
    """Return the windows before they are rounded to int16, their onsets, and what was dropped."""
    dropped = windows.Counter()
    prepared = prepare(Recording(signal), Preprocessing(**{"notch": "off"} | settings))
    found = list(windows.cut_windows(prepared, dropped))
    return (
        np.concatenate([w.signals for w in found]),
        np.concatenate([w.onsets for w in found]),
        dropped,
    )


def preprocess(values, sfreq, **settings):
    signal = ArraySignal(values, sfreq, unit="uV")
    return cut(signal, modality="ieeg", **settings)[0].ravel()


@pytest.mark.parametrize("sfreq", [999.41, 1000, 2000, 2048, 5000, 30000])
def test_a_400_hz_ripple_keeps_its_amplitude_within_one_percent(sfreq):
    found = preprocess(tone(400, 9, sfreq), sfreq, notch=60)[3072:6144]
    assert np.sqrt(2 * np.mean(found**2)) == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("sfreq", "frequency"), [(2000, 515), (2000, 624), (2048, 990), (5000, 2100), (2003, 515)]
)
def test_aliases_are_suppressed_by_80_db(sfreq, frequency):
    found = preprocess(tone(frequency, 9, sfreq, 1000), sfreq)[3072:6144]
    assert np.abs(found).max() < 1000 * 10 ** (-80 / 20)


@pytest.mark.parametrize("sfreq", [399.61, 1000, 2000, 5000])
def test_no_spike_moves_by_more_than_a_sample(sfreq):
    time = np.arange(round(300 * sfreq)) / sfreq
    moments = np.array([0.5, 100.1234, 296.5])
    values = noise(300, sfreq, 1)[0] / 1000 + sum(
        500 * np.exp(-(((time - moment) / 0.005) ** 2)) for moment in moments
    )
    found = preprocess(values, sfreq, notch=50, highpass=0.5, lowpass=300)
    peaks, _ = scipy_signal.find_peaks(found, height=300)
    np.testing.assert_allclose(peaks, moments * 1024, atol=1)


@pytest.mark.parametrize("sfreq", [200, 500, 1000, 2000, 5000])
def test_tones_in_the_pass_band_come_out_as_if_sampled_at_the_new_rate(sfreq):
    frequencies = (1.3, 37, 0.45 * min(sfreq, 1024))
    values, expected = (
        sum(tone(f, 90, each_sfreq) for f in frequencies) for each_sfreq in (sfreq, 1024)
    )
    np.testing.assert_allclose(
        preprocess(values, sfreq)[1500:-1500], expected[1500:-1500], atol=0.002
    )


def test_an_offset_does_not_ring_at_the_ends():
    found = preprocess(50_000 + tone(3, 3, 2000, 10), 2000, notch=50)
    np.testing.assert_allclose(found, 50_000 + tone(3, 3, 1024, 10), atol=0.3)


@settings(max_examples=15)
@given(
    st.integers(1000, 60_000),
    st.sampled_from([0.3, 2, 5]),
    st.sampled_from(["recorded", "average"]),
)
def test_chunk_borders_leave_no_trace(tmp_path_factory, chunk, stride, montage):
    sfreqs = [500, 211, 256]
    signals = [noise(60, sfreq, 1, seed)[0] + 300 for seed, sfreq in enumerate(sfreqs)]
    signals[0][10_100:10_400] = 7
    signal = open_signal(write_edf(tmp_path_factory.mktemp("c") / "a.edf", signals, sfreq=sfreqs))
    options = {
        "window": 2,
        "stride": stride,
        "notch": 50,
        "highpass": 1,
        "lowpass": 70,
        "montage": montage,
    }
    whole = cut(signal, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "CHUNK_VALUES", chunk)
        chunked = cut(signal, **options)
    np.testing.assert_array_equal(chunked[0], whole[0])
    np.testing.assert_array_equal(chunked[1], whole[1])
    assert chunked[2] == whole[2] != {}


def test_the_filters_equal_scipys_forward_and_backward_pass():
    values = noise(60, 1024, 1)[0]
    notch = np.concatenate(scipy_signal.iirnotch(60, 30, fs=1024))
    band = [
        scipy_signal.butter(4, f, kind, fs=1024, output="sos")
        for f, kind in ((2, "high"), (200, "low"))
    ]
    expected = scipy_signal.sosfiltfilt(np.vstack([notch, *band]), values)
    found = preprocess(values, 1024, notch=60, highpass=2, lowpass=200)
    np.testing.assert_allclose(found[5000:-5000], expected[5000:-5000], atol=1e-3)


@pytest.mark.parametrize("line", [50, 60])
def test_the_line_is_found_in_the_spectrum_and_removed_up_to_the_edges(tmp_path, line):
    brain = tone(10, 24, 256, 30) + noise(24) / 20
    shards = sharded(write_edf(tmp_path / "a.edf", brain + tone(line, 24, 256, 200)), notch="auto")
    assert list(shards.recordings["notch"]) == [line]
    np.testing.assert_allclose(trace(shards, "Cz"), brain[2], atol=2)


def test_a_recording_without_line_noise_is_not_filtered(tmp_path):
    shards = sharded(write_edf(tmp_path / "a.edf", noise(24)), notch="auto")
    assert shards.recordings["notch"].isna().all()
    np.testing.assert_allclose(trace(shards, "Cz"), noise(24)[2], atol=0.01)


def test_only_flat_and_saturated_windows_are_dropped_and_they_are_counted(tmp_path):
    signals = noise(48)
    signals[0, 12 * 256 : 24 * 256] = 0
    signals[1, 30 * 256 : 30 * 256 + 20] = 5000
    signals[2, 100] = 5000  # one sample at the limit is a peak, not saturation
    shards = sharded(write_edf(tmp_path / "a.edf", signals))
    every = {(name, onset) for name in SCALP for onset in (0, 12, 24, 36)}
    kept = set(zip(shards.index["channel"], shards.index["onset"], strict=True))
    assert every - kept == {("Fp1", 12), ("Fp2", 24)}
    assert shards.channels[["flat", "saturated"]].values.tolist() == [[1, 0], [0, 1], [0, 0]]
    assert shards.manifests[0]["counts"]["dropped"] == {"missing": 0, "saturated": 1, "flat": 1}


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_samples_do_not_spread(bad):
    values = tone(5, 12, 2000)
    values[[0, 13_000]] = bad
    found, onsets, dropped = cut(ArraySignal(values, 2000, unit="uV"), modality="ieeg", notch=50)
    assert (list(onsets), dropped) == ([3, 9], {(0, "missing"): 2})
    np.testing.assert_allclose(found[0, 0], tone(5, 3, 1024), atol=0.1)


def test_a_recording_shorter_than_a_window_is_reported(tmp_path):
    with pytest.raises(InputError, match="lasts 5 s, which is shorter than a window of 12 s"):
        sharded(write_edf(tmp_path / "a.edf", noise(5)))


@given(st.integers(2, 700), st.integers(1, 900))
def test_windows_lie_on_the_grid(samples, step):
    values = noise(4, channels=1)
    options = {"modality": "scalp", "window": samples / 256, "stride": step / 256}
    found, onsets, _ = cut(ArraySignal(values, 256, unit="uV"), **options)
    starts = range(0, 1024 - samples + 1, step)
    np.testing.assert_array_equal(onsets * 256, starts)
    np.testing.assert_allclose(found[:, 0], [values[0, s : s + samples] for s in starts], atol=1e-4)


def test_windows_centre_on_events_of_one_channel_or_of_all(tmp_path):
    signals = noise(20)
    events = (
        "onset,duration,label,channel\n5,1,Spike,cz\n9,0,blink,Fp1\n12,0,spike,\n0.2,0,spike,Cz"
    )
    (tmp_path / "events.csv").write_text(events)
    path = write_edf(tmp_path / "a.edf", signals)
    shards = sharded(path, window=2, centre_on="spike", tables__events=tmp_path / "events.csv")
    placed = shards.index[["channel", "onset"]].values.tolist()
    assert placed == [["Cz", 4.5], ["Fp1", 11], ["Fp2", 11], ["Cz", 11]]
    np.testing.assert_allclose(shards.read([0])[0], signals[2, 1152:1664], atol=0.01)
    joined = shards.index.merge(shards.events, on=["recording", "event"])
    assert list(joined["onset_y"]) == [5, 12, 12, 12]
