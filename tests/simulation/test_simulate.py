import json

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import omni_fm
from builders import files
from omni_fm import InputError

SMALL = {"scalp": 1, "ieeg": 1, "channels": 2, "scalp_seconds": 20, "ieeg_seconds": 20}


def read(cohort, subject):
    (path,) = (cohort / subject).rglob("*.edf")
    tables = (next(path.parent.glob(f"*_{kind}.tsv")) for kind in ("channels", "events"))
    raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
    return raw, *(pd.read_csv(table, sep="\t") for table in tables)


def test_the_same_seed_gives_the_same_bytes(tmp_path):
    a, b, c = (
        files(omni_fm.simulate(tmp_path / n, seed=s, **SMALL))
        for n, s in zip("abc", (1, 1, 2), strict=True)
    )
    assert a == b
    assert all(a[name] != c[name] for name in a if name.endswith(".edf"))
    with pytest.raises(InputError, match="seed was 1 and is now 2"):
        omni_fm.simulate(tmp_path / "a", seed=2, **SMALL)


def test_outcome_follows_from_the_resection_of_the_onset_zone(cohort):
    participants = pd.read_csv(cohort / "participants.tsv", sep="\t").dropna(subset="outcome")
    assert set(participants["outcome"]) == {0, 1}
    for subject, outcome in zip(
        participants["participant_id"], participants["outcome"], strict=True
    ):
        assert read(cohort, subject)[1].query("soz == 1")["resection"].all() == outcome


def test_listed_events_are_in_the_signal(tmp_path):
    cohort = omni_fm.simulate(tmp_path, scalp=0, ieeg=1)
    raw, channels, events = read(cohort, "sub-ieeg01")
    assert set(events["trial_type"]) == {
        "wake",
        "sleep",
        "seizure",
        "spike",
        "hfo",
        "spike-hfo",
        "artifact",
    }

    def power(label, band, shift=0.0):
        filtered = raw.copy().filter(*band, verbose="error")
        variances = []
        for event in events[events["trial_type"] == label].itertuples():
            first, last = (
                round((t + shift) * 2000) for t in (event.onset, event.onset + event.duration)
            )
            picks = None if pd.isna(event.channel) else event.channel
            variances.append(filtered.get_data(picks, first, last).var())
        return np.median(variances)

    for label, band in (("hfo", (80, 300)), ("spike-hfo", (80, 300)), ("spike", (10, 40))):
        assert power(label, band) > 2 * power(label, band, shift=0.5)
    assert power("wake", (8, 11.5)) > 2 * power("sleep", (8, 11.5))
    assert power("seizure", (3, 7)) > 2 * power("seizure", (3, 7), shift=22)
    spikes = events.query("trial_type == 'spike'")["channel"].value_counts()
    assert set(spikes.index[:2]) == set(channels.query("soz == 1")["name"])


def test_line_noise_is_as_stated_and_the_background_differs_by_subject(cohort):
    slopes = []
    for number in range(1, 7):
        raw = read(cohort, f"sub-scalp0{number}")[0]
        frequencies, power = signal.welch(raw.get_data(), 250, nperseg=250, average="median")
        sidecar = json.loads(next((cohort / f"sub-scalp0{number}").rglob("*.json")).read_text())
        assert frequencies[40 + power.mean(0)[40:].argmax()] == sidecar["PowerLineFrequency"]
        slopes.append(np.polyfit(np.log(frequencies[70:120]), np.log(power.mean(0)[70:120]), 1)[0])
    assert -2 < min(slopes) < max(slopes) - 0.15 < -1


def test_focal_seizures_stay_on_three_of_a_hundred_contacts(tmp_path):
    settings = {"scalp": 0, "ieeg": 3, "channels": 100, "onset_channels": 3}
    settings |= {"ieeg_seconds": 20, "ieeg_sfreq": 256}
    focal = omni_fm.simulate(tmp_path / "focal", focal=True, **settings)
    spreading = omni_fm.simulate(tmp_path / "spreading", **settings)
    zones = [read(focal, f"sub-ieeg0{n}")[1].query("soz == 1")["name"] for n in (1, 2, 3)]
    assert [len(zone) for zone in zones] == [3, 3, 3]
    assert pd.concat(zones).is_unique

    raw, channels, events = read(focal, "sub-ieeg01")
    assert (len(set(raw.ch_names)), raw.info["sfreq"]) == (100, 256)
    assert not events["trial_type"].str.contains("hfo").any()
    # The two cohorts differ only by the seizures outside the zone, and by rounding to 16 bits.
    difference = read(spreading, "sub-ieeg01")[0].get_data(units="uV") - raw.get_data(units="uV")
    differs = abs(difference).max(axis=1) > 0.5
    assert differs.tolist() == (channels["soz"] == 0).tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": 20}, "scalp=0"),
        ({"onset_channels": 5}, "at most half of the 8"),
        ({"scalp": 0, "channels": 100, "ieeg_seconds": 3600}, "lower channels"),
    ],
)
def test_impossible_cohorts_are_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        omni_fm.simulate(tmp_path / "cohort", **settings)
