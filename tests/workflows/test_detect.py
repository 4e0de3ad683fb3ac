import json

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import omni_fm
from builders import noise, write_edf
from omni_fm.extension import registry
from omni_fm.extension.options import Choice
from omni_fm.signals import open_signal
from omni_fm_hfo.mni import gamma_percentile

HFO = ["ste", "hilbert", "mni"]
NAMES = ["LA1", "LA2", "LA3"]


def overlapped(events, others):
    def overlaps_any(event):
        same_channel = others[others["channel"] == event.channel]
        onsets = same_channel["onset"]
        ends = onsets + same_channel["duration"]
        return ((onsets < event.onset + event.duration) & (ends > event.onset)).any()

    return np.array([overlaps_any(event) for event in events.itertuples()])


def plant(signals, sfreq, channel, onset, amplitude=200, hertz=150, cycles=12):
    time = np.arange(round(cycles / hertz * sfreq)) / sfreq
    wave = amplitude * np.hanning(len(time)) * np.sin(2 * np.pi * hertz * time)
    signals[channel][round(onset * sfreq) :][: len(time)] += wave
    return {"onset": onset, "duration": cycles / hertz, "channel": NAMES[channel]}


def detect_events(detector, path, **overrides):
    events = omni_fm.detect(detector, path, overrides=overrides)["events"]
    return pd.DataFrame(events, columns=["onset", "duration", "channel", "recording"])


def middles(events):
    return sorted(
        zip(events["channel"], (events["onset"] + events["duration"] / 2).round(1), strict=True)
    )


@pytest.mark.parametrize("detector", ["ste", "hilbert"])
def test_a_real_recording_gives_the_expected_events(detector, data, cli, tmp_path):
    out = tmp_path / "events.tsv"
    assert cli("detect", detector, data / "hfo/ripplelab-1.edf", "--out", out)[0] == 0
    ours = pd.read_csv(out, sep="\t")
    expected = pd.read_csv(data / "hfo/ripplelab-1_expected.tsv", sep="\t")
    assert list(ours)[:4] == list(expected)
    expected = expected[expected["detector"] == detector]
    assert min(overlapped(ours, expected).mean(), overlapped(expected, ours).mean()) >= 0.98


@pytest.mark.parametrize("number", [1, 2, 3])
def test_clear_hfos_planted_in_real_recordings_are_found(number, data, tmp_path):
    real = open_signal(data / f"hfo/ripplelab-{number}.edf").read([0, 1, 2], 0, 300 * 1024)
    band = signal.sosfiltfilt(signal.butter(4, [80, 300], "band", output="sos", fs=1024), real)
    random = np.random.default_rng(number)
    planted = pd.DataFrame(
        plant(real, 1024, channel, onset, 15 * band[channel].std(), random.uniform(100, 250))
        for channel in range(3)
        for onset in range(7, 300, 15)
    )
    path = write_edf(tmp_path / "a.edf", real * 4, NAMES, 1024)
    for detector in HFO:
        assert overlapped(planted, detect_events(detector, path)).mean() >= 0.9, detector


@pytest.mark.parametrize("detector", HFO)
def test_noise_gives_next_to_nothing(detector, tmp_path):
    brown = signal.lfilter([1], [1, -0.98], noise(200, 1000) / 4)
    assert len(detect_events(detector, write_edf(tmp_path / "a.edf", brown, NAMES, 1000))) <= 3


@pytest.mark.parametrize("detector", HFO)
def test_events_keep_the_recordings_clock_and_avoid_faults(detector, tmp_path):
    signals = noise(120, 1000)
    for channel, onset in [(0, 10), (1, 39.96), (2, 70), (2, 95.2), (0, 119.9)]:
        plant(signals, 1000, channel, onset)
    signals[2, 80_000:95_000] = 3276.7
    path = write_edf(
        tmp_path / "a.edf", signals, NAMES, 1000, stamps=[*range(60), *range(100, 160)]
    )
    short = {} if detector == "mni" else {"epoch_len": 20}  # one HFO is then on a border
    assert middles(detect_events(detector, path, **short)) == [
        *[("LA1", 10.0), ("LA1", 159.9), ("LA2", 40.0), ("LA3", 110.0)]
    ]
    minutes = [row["minutes"] for row in omni_fm.detect(detector, path)["channels"]]
    assert minutes == pytest.approx([2, 2, 2 - 16 / 60], abs=1e-3)


def test_a_montage_applies_and_workers_and_groups_change_nothing(tmp_path, cli, monkeypatch):
    signals = noise(60, 1000)
    plant(signals, 1000, 1, 20, 400)
    path = write_edf(tmp_path / "a.edf", signals, NAMES, 1000)
    assert middles(detect_events("ste", path, montage="bipolar")) == [
        ("LA1-LA2", 20),
        ("LA2-LA3", 20),
    ]
    command = ["detect", "ste,mni", path, "montage=average", "--out"]
    assert cli(*command, tmp_path / "two.tsv", "--workers", 2)[0] == 0
    monkeypatch.setattr("omni_fm.signals.detection._MAX_VALUES_IN_MEMORY", 1)
    assert cli(*command, tmp_path / "one.tsv", "--workers", 1)[0] == 0
    for ending in ("tsv", "json"):
        assert (tmp_path / f"one.{ending}").read_text() == (tmp_path / f"two.{ending}").read_text()
    assert pd.read_csv(tmp_path / "one.tsv", sep="\t")["detector"].tolist() == ["mni+ste"] * 3


def test_each_channel_is_searched_at_its_own_rate_and_a_slow_one_is_named(tmp_path, cli):
    sfreqs = [2000, 1000, 500]
    signals = [noise(60, sfreq, 1, seed)[0] for seed, sfreq in enumerate(sfreqs)]
    plant(signals, 2000, 0, 20)
    plant(signals, 1000, 1, 30)
    path = write_edf(tmp_path / "a.edf", signals, NAMES, sfreqs)
    status, _, errors = cli("detect", "hilbert", path, "--out", tmp_path / "e.tsv")
    assert (status, "LA3: left out. The signal is sampled at 500 Hz" in errors) == (0, True)
    assert middles(pd.read_csv(tmp_path / "e.tsv", sep="\t")) == [("LA1", 20), ("LA2", 30)]


def test_a_corpus_is_detected_and_its_events_become_windows(tmp_path, cli):
    for seed, folder in enumerate("ab"):
        signals = noise(40, 1000, seed=seed)
        plant(signals, 1000, seed, 10 + seed)
        write_edf(tmp_path / "in" / folder / "night.edf", signals, ["=1+1", "-A", "B"], 1000)
    write_edf(tmp_path / "in/slow.edf", noise(40), NAMES)
    table = tmp_path / "hfo.tsv"
    status, _, errors = cli("detect", "ste", tmp_path / "in", "--out", table)
    assert (status, "slow: The signal is sampled at 256 Hz" in errors) == (3, True)
    assert "\t'=1+1\t" in table.read_text()
    assert list(json.loads(table.with_suffix(".json").read_text())["skipped"]) == ["slow"]

    omni_fm.shard(tmp_path / "in", tmp_path / "S", spec="hfo", overrides={"tables.events": table})
    shards = omni_fm.open_shards(tmp_path / "S")
    assert shards.index[["recording", "channel"]].to_numpy().tolist() == [
        *[["a/night", "=1+1"], ["b/night", "-A"]]
    ]
    assert abs(abs(shards.read([0, 1])).argmax(axis=1) - 1000).max() < 15
    one = tmp_path / "in/b/night.edf"
    assert (
        omni_fm.shard(one, tmp_path / "T", spec="hfo", overrides={"tables.events": table})[
            "windows"
        ]
        == 1
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ste"], "needs more than 602 Hz"),
        (["ied-threshold"], "needs 550 Hz"),
        (["stee"], "Did you mean ste"),
        (["ste", "rms_tres=4"], "Did you mean rms_thres"),
        (["ste", "sfreq=2000"], "own sampling rate"),
        (["ste", "filter_freq=200,80"], "span 10 Hz"),
        (["ste", "lowpass=70"], "its own band"),
        (["ste", "filter_freq=80"], "two frequencies"),
    ],
)
def test_wrong_input_gets_one_message_and_writes_nothing(arguments, message, tmp_path, cli):
    path = write_edf(tmp_path / "a.edf", noise(20, 512), NAMES, 512)
    status, _, errors = cli(
        "detect", arguments[0], path, "--out", tmp_path / "e.tsv", *arguments[1:]
    )
    assert (status, errors.count("\n"), message in errors) == (2, 1, True), errors
    assert list(tmp_path.iterdir()) == [path]


def test_a_lower_band_works_and_only_a_detections_own_files_are_replaced(tmp_path, cli):
    path, out = write_edf(tmp_path / "a.edf", noise(20, 512), NAMES, 512), tmp_path / "e.tsv"
    command = ["detect", "ste", path, "--out", out, "filter_freq=80,200"]
    assert [cli(*command)[0], cli(*command, "rms_thres=4")[0]] == [0, 0]
    out.write_text("onset\tduration\n1\t2\n")
    assert cli(*command)[0] == 2
    assert out.read_text() == "onset\tduration\n1\t2\n"


def test_mni_fits_as_scipy_does_and_takes_a_nearer_percentile_without_baseline():
    values = np.random.default_rng(0).gamma(6, 2, 20_000)
    shape, _, scale = stats.gamma.fit(values, floc=0)
    expected = stats.gamma.ppf(0.999999, shape, scale=scale)
    assert gamma_percentile(values, 99.9999) == pytest.approx(expected, rel=1e-3)

    mni = registry.build("detector", Choice(name="mni"))
    quiet = noise(60, 1000, 1).astype(np.float32)
    rhythmic = quiet + 40 * np.sin(2 * np.pi * 0.15 * np.arange(60_000), dtype=np.float32)
    assert mni.baseline(quiet[0], 1000).mean() > 0.95
    assert mni.baseline(rhythmic[0], 1000).mean() < 0.05
    rhythmic[0, 30_000:30_060] *= 1.6
    events = mni.detect(rhythmic[0], 1000, np.full(60_000, True))
    assert ((events[:, 0] < 30_030) & (events[:, 1] > 30_030)).any()
    assert np.diff(events).sum() < 0.15 * 60_000


def test_events_of_another_file_or_montage_bring_a_warning(tmp_path, cli):
    signals, table = noise(40, 1000), tmp_path / "e.tsv"
    plant(signals, 1000, 0, 10)
    path = write_edf(tmp_path / "a.edf", signals, NAMES, 1000)
    omni_fm.detect("ste", path, table)

    def warnings(*more):
        command = ["shard", path, "--spec", "hfo", "--out", tmp_path / "S", "--dry-run"]
        return cli(*command, f"tables.events={table}", *more)[2]

    assert "Warning" not in warnings()
    assert "found with montage=recorded" in warnings("montage=bipolar")
    write_edf(path, signals[::-1], NAMES, 1000)
    assert "a file with other contents" in warnings()
