"""A recording that is unlike the training data is told from its signal, and no other is."""

import json
import re
import shutil

import mne
import numpy as np
import pytest
from scipy import signal

import omni_fm
from builders import noise, sharded, tone, without_run_pages, write_edf
from omni_fm.inference.sources import profiles
from omni_fm.inference.sources.profiles import profile_of_recording, training_profiles
from omni_fm.signals.mne_objects import MneSource
from omni_fm.signals.prepared import prepare
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.profile import measure_profile

SFREQ = 256
SECONDS = 48
SITES = ["Fp1", "F7", "T7", "P7", "O1", "F3", "C3", "P3"]
CHAINS = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 5), (5, 6), (6, 7), (7, 4)]
PAIRS = [f"{SITES[first]}-{SITES[second]}" for first, second in CHAINS]
NUMBERS = [f"ch{number}" for number in range(8)]


def eeg(seed=0, seconds=SECONDS):
    """Return eight referential channels with a falling spectrum."""
    sources = signal.lfilter([0.3], [1, -0.9], noise(seconds, channels=9, seed=seed))
    return sources[:8] - sources[8]


def low_passed(signals, edge):
    return signal.sosfiltfilt(signal.butter(4, edge, fs=SFREQ, output="sos"), signals)


def through(signals, sfreq):
    slow = signal.resample(signals, SECONDS * sfreq, axis=1)
    return signal.resample(slow, SECONDS * SFREQ, axis=1)


def with_hum(signals, line=50):
    return signals + tone(line, SECONDS, SFREQ, amplitude=40)


def averaged(signals):
    return signals - signals.mean(axis=0)


def bipolar(signals):
    return np.array([signals[first] - signals[second] for first, second in CHAINS])


def measured(signals, names=SITES):
    return measure_profile(np.split(signals, 12, axis=1), SFREQ, names, "recorded")


@pytest.mark.parametrize(
    ("signals", "bandwidth"),
    [
        (eeg(), 128),
        (np.cumsum(eeg(), axis=1), 128),  # falls as 1/f⁴
        (signal.filtfilt(*signal.iirnotch(60, 3, SFREQ), eeg()), 128),
        (low_passed(eeg(), 35), 35),
        (with_hum(low_passed(eeg(), 35), 60), 35),
        (low_passed(eeg(), 70), 70),
        (through(eeg(), 100), 50),
        (through(eeg(), 128), 64),
    ],
)
def test_the_bandwidth_is_where_a_filter_or_a_resampling_ends_the_spectrum(signals, bandwidth):
    assert measured(np.round(signals, 1)).bandwidth == pytest.approx(bandwidth, rel=0.15)


def test_the_amplitude_is_the_rms_without_offset_and_line_noise():
    rhythm = np.tile(tone(10, SECONDS, SFREQ, amplitude=30), (8, 1))
    assert measured(with_hum(rhythm) + 4000).amplitude == pytest.approx(30 / 2**0.5, rel=0.01)


def test_the_height_of_line_noise_is_its_power_over_that_of_the_noise_in_its_bin():
    # White noise of 20 µV is spread over 128 Hz, and a Hann taper's bin is 1.5 Hz wide.
    expected = 10 * np.log10((40**2 / 2) / (20**2 / 128 * 1.5))
    heights = measured(with_hum(noise(SECONDS, channels=8), 60)).line_noise
    assert heights == pytest.approx({50: 0, 60: expected}, abs=1.5)


@pytest.mark.parametrize(
    ("signals", "names", "montage"),
    [
        (eeg(), NUMBERS, "referential"),
        (eeg(), [f"{site}-A1" for site in SITES], "referential"),
        (with_hum(averaged(eeg())), SITES, "common average"),
        (bipolar(eeg()), NUMBERS, "bipolar"),
        (bipolar(eeg())[:6], PAIRS[:6], "bipolar"),
        (noise(SECONDS, channels=8), NUMBERS, None),
        (noise(SECONDS, channels=8), [f"LA-{number}" for number in range(8)], None),
        (noise(SECONDS, channels=7)[[0, 1, 2, 3, 4, 5, 6, 6]], NUMBERS, None),
        (eeg()[:2], SITES[:2], None),
    ],
)
def test_the_montage_is_told_from_the_signal_and_then_from_the_names(signals, names, montage):
    assert measured(signals, names).montage == montage


def test_flat_or_short_excerpts_have_no_profile():
    assert measured(np.ones((8, SECONDS * SFREQ))) is None
    assert measured(eeg(seconds=6)) is None


def corpus(folder, change=np.asarray, n_subjects=4, seed=0, **settings):
    """Shard subjects who each have a recording of two classes, in single-channel windows."""
    for number in range(2 * n_subjects):
        path = folder / ["rest", "task"][number % 2] / f"{folder.name}{number // 2}.edf"
        write_edf(path, change(eeg(seed + number)), SITES)
    sources = {"source__subject": "file", "source__recordings__state__column": "folder"}
    return sharded(folder, window=4, **sources, **settings)


def fit(shards, out, **keys):
    overrides = {
        "task": {"name": "column", "column": "state"},
        "model": {"name": "epint", "width": 16, "layers": 1, "heads": 2, "patch": 128},
        "adapter": "linear-probe",
        "baselines": [],
    }
    with without_run_pages():
        omni_fm.finetune("simulated-state", shards, out, overrides=overrides | keys)
    return out / "model"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("profile")
    return fit(corpus(folder / "ward").paths, folder / "F")


@pytest.fixture
def warnings_of(tmp_path, caplog):
    def run(model, signals, names=SITES, sfreq=SFREQ, **settings):
        caplog.clear()
        edf = write_edf(tmp_path / "night.edf", signals, names, sfreq)
        omni_fm.embed(model, edf, overrides=settings)
        return caplog.messages

    return run


@pytest.mark.parametrize(
    ("signals", "names", "parts"),
    [
        (low_passed(eeg(99), 40), SITES, ["spectrum ends at about 4", "reached 128 Hz"]),
        (through(eeg(99), 128), SITES, ["spectrum ends at about 6", "reached 128 Hz"]),
        (with_hum(eeg(99)), SITES, ["Line noise at 50 Hz", "notch=50"]),
        (eeg(99) * 10, SITES, ["typical amplitude", "unit"]),
        (eeg(99) / 10, SITES, ["typical amplitude", "unit"]),
        (averaged(eeg(99)), SITES, ["a common average montage", "a referential one"]),
        (bipolar(eeg(99)), PAIRS, ["a bipolar montage", "a referential one"]),
    ],
)
def test_each_change_gives_one_warning(model, warnings_of, signals, names, parts):
    (warning,) = warnings_of(model, signals, names)
    assert [part for part in parts if part not in warning] == []


@pytest.mark.parametrize("gain", [1, 20, 0.05], ids=["usual", "seizure", "quiet"])
def test_a_new_subject_gives_no_warning_even_with_an_unusual_stretch(model, warnings_of, gain):
    signals = eeg(99)
    signals[:, : 16 * SFREQ] *= gain
    assert warnings_of(model, signals) == []


def test_following_the_remedies_leaves_no_warning(tmp_path, warnings_of):
    shards = corpus(tmp_path / "ward", lambda signals: averaged(low_passed(signals, 35)))
    model = fit(shards.paths, tmp_path / "F")
    remedies = [warning.rstrip(".").split()[-1] for warning in warnings_of(model, eeg(99))]
    settings = dict(remedy.split("=") for remedy in remedies)
    assert list(settings) == ["lowpass", "montage"]
    assert warnings_of(model, eeg(99), **settings) == []


def test_a_model_that_finds_the_line_frequency_itself_accepts_either(tmp_path, warnings_of):
    model = fit(corpus(tmp_path / "ward", notch="auto").paths, tmp_path / "F")
    assert warnings_of(model, with_hum(eeg(99))) == []
    assert warnings_of(model, with_hum(eeg(99)), notch=50) == []
    assert "Remove it with notch=50" in warnings_of(model, with_hum(eeg(99)), notch=60)[0]


def test_an_input_like_any_of_the_corpora_gives_no_warning(tmp_path, warnings_of):
    def other_equipment(signals):
        return with_hum(averaged(low_passed(signals, 35))) * 10

    first, second = corpus(tmp_path / "a"), corpus(tmp_path / "b", other_equipment, seed=20)
    model = fit(first.paths + second.paths, tmp_path / "F")
    assert warnings_of(model, eeg(99)) == []
    assert warnings_of(model, other_equipment(eeg(99))) == []
    assert len(warnings_of(model, with_hum(eeg(99), 60))) == 1


def test_the_profile_covers_a_rare_class_and_only_the_training_windows(tmp_path):
    signals = np.tile(tone(10, 240, SFREQ, amplitude=10 * 2**0.5), (8, 1))
    signals[:, : 4 * SFREQ] *= 8
    signals[:, 100 * SFREQ :] *= 30
    write_edf(tmp_path / "ward" / "night.edf", signals, SITES)
    shards = sharded(tmp_path / "ward", window=4, keep="saturated")
    onsets = shards.index["onset"].to_numpy()
    (profile,) = training_profiles(shards, onsets < 100, (onsets == 0).astype(int), seed=0)
    assert profile.amplitude == pytest.approx((10, 80), rel=0.02)


def test_a_long_recording_is_sampled_throughout_at_the_cost_of_a_short_one(monkeypatch):
    stretches, read_stretch = [], profiles.read_stretch

    def recording_read(prepared, stretch):
        stretches.append(stretch)
        return read_stretch(prepared, stretch)

    monkeypatch.setattr(profiles, "read_stretch", recording_read)
    info = mne.create_info(["Fp1"], SFREQ, "eeg")
    source = MneSource(mne.io.RawArray(noise(3600, channels=1) * 1e-6, info, verbose=False))
    profile_of_recording(prepare(source.read(*source.find()), Preprocessing()))
    assert sum(stretch.duration for stretch in stretches) < 90
    assert {stretch.onset // 600 for stretch in stretches} == set(range(6))


def test_mismatches_come_first_and_once_in_the_results_and_on_the_pages(model, tmp_path, cli):
    shards = corpus(tmp_path / "clinic", with_hum, n_subjects=2, seed=50, highpass=1)
    edf = tmp_path / "clinic" / "rest" / "clinic0.edf"
    omni_fm.evaluate(model, shards.paths, tmp_path / "E")
    _, printed, _ = cli("predict", model, edf, "--out", tmp_path / "P", "highpass=1", "stride=8")
    for out, start in [("E", "4 of 4 sampled recordings of clinic"), ("P", "Line noise at 50")]:
        results = json.loads((tmp_path / out / "results.json").read_text())
        setting, hum = results["mismatches"]
        assert "highpass=1" in setting
        assert hum.startswith(start)
        assert results["notes"][:2] == [setting, hum]
        page = (tmp_path / out / "report.html").read_text("utf-8")
        assert page.count("Line noise at 50") == 1
        assert page.index("Line noise at 50") < page.index("</section>") < page.index('"note')
    assert printed.index("highpass=1") < printed.index("The stride leaves")


def test_the_stored_profile_names_no_corpus_subject_or_channel(model):
    stored = json.dumps(json.loads((model / "config.json").read_text())["profiles"])
    assert "referential" in stored
    assert [name for name in ["ward", *SITES] if name in stored] == []


def without_profile(model, folder, **changes):
    """Copy a model as an earlier release would have saved it."""
    shutil.copytree(model, folder)
    config = json.loads((folder / "config.json").read_text())
    del config["profiles"]
    (folder / "config.json").write_text(json.dumps(config | changes))
    return folder


def test_a_model_without_a_profile_asks_for_no_more_than_it_was_sharded_at(
    model, tmp_path, warnings_of
):
    slow = noise(SECONDS, 128, channels=8)
    (warning,) = warnings_of(without_profile(model, tmp_path / "A"), slow, sfreq=128)
    assert "does not record whether" in warning
    upsampling_model = without_profile(model, tmp_path / "B", sharded_at={"scalp": 128})
    assert warnings_of(upsampling_model, slow, sfreq=128) == []


def test_a_model_of_the_kaggle_clips_does_not_warn_of_such_clips(data, tmp_path, caplog):
    dog = data / "kaggle" / "Dog_1"
    clips = {"source.include": "*ictal_segment_*0.mat"}
    omni_fm.shard(dog, tmp_path / "S", spec="kaggle", overrides=clips)
    keys = {"train.steps": 2, "train.warmup_steps": 1, "baselines": []}
    with without_run_pages():
        omni_fm.finetune("kaggle-seizure-scratch", tmp_path / "S", tmp_path / "F", overrides=keys)
    model = tmp_path / "F" / "model"
    others = {"source.include": "*ictal_segment_*5.mat"}
    omni_fm.shard(dog, tmp_path / "T", spec="kaggle", overrides=others)
    caplog.clear()
    omni_fm.embed(model, tmp_path / "T")
    omni_fm.load_model(model).embed(noise(1, 400), sfreq=400)
    assert [
        message for message in caplog.messages if "400" in message or "training" in message
    ] == []
    omni_fm.load_model(model).embed(noise(1, 200), sfreq=200)
    reached = re.search(r"training recordings reached (\d+) Hz", caplog.text)[1]
    assert int(reached) == pytest.approx(200, rel=0.15)
