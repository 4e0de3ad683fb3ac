"""The real sidecars of OpenNeuro's datasets, beside generated signals."""

import shutil

import mne
import numpy as np
import pandas as pd
import pytest

SMALL = ("sfreq=16", "notch=off")


def table(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


@pytest.fixture
def dataset(data, tmp_path, edf):
    def build(name, pattern="*", seconds=3):
        root = shutil.copytree(
            data / "bids-metadata" / name, tmp_path / name, copy_function=shutil.copyfile
        )
        for folder in (root, *root.rglob("*/")):
            folder.chmod(0o755)
        tables = {}
        for path in sorted(root.rglob(f"{pattern}_channels.tsv")):
            signal = path.with_name(path.name.replace("channels.tsv", f"{path.parent.name}.edf"))
            edf(signal, table(path)["name"], seconds)
            tables[signal.relative_to(root).with_suffix("").as_posix()] = path
        return root, tables

    return build


def stated_zones(name, path):
    """Return the onset zone and the resection by channel, straight from the tables."""
    rows = table(path).set_index("name")
    unknown = pd.Series(np.nan, rows.index)
    if name == "ds003876":
        return [rows[column].eq("yes") if column in rows else unknown for column in ("soz", "rz")]
    if name == "ds004100":
        words = rows["status_description"].str.split(",")
        return [words.map(lambda cell, word=word: word in cell) for word in ("soz", "resect")]
    if name == "ds005398":
        return rows["soz"], rows["resection"]
    if name == "ds003844":
        contacts = table(next(path.parent.glob("*_electrodes.tsv"))).set_index("name")
        return unknown, contacts["resected"].map({"yes": 1, "no": 0})
    return unknown, unknown


@pytest.mark.parametrize("name", ["ds003029", "ds003844", "ds003876", "ds004100", "ds005398"])
def test_onset_zone_resection_and_outcome_are_as_the_tables_say(dataset, shard, name):
    root, tables = dataset(name)
    shards = shard(root, name, *SMALL)
    assert (shards.skipped, set(shards.subjects["dataset"])) == ({}, {name})
    for recording, path in tables.items():
        channels = shards.channels[shards.channels["recording"] == recording].set_index("channel")
        zones = channels.reindex(columns=["soz", "resection"]).astype(float)
        for column, expected in zip(zones, stated_zones(name, path), strict=True):
            assert set(zones.index) == set(expected.index)
            np.testing.assert_array_equal(zones[column][expected.index], expected.astype(float))
    people = table(root / "participants.tsv").set_index("participant_id")
    stated = people.get("outcome", people.get("Engel_Class1", pd.Series("n/a", people.index)))
    subjects = shards.subjects.set_index("subject").reindex(columns=["outcome"])
    expected = stated[subjects.index].map({"S": 1.0, "F": 0.0, "1": 1.0, "0": 0.0})
    np.testing.assert_array_equal(subjects["outcome"].astype(float), expected)


def test_free_text_marks_give_each_ds003029_recording_its_one_seizure(dataset, shard):
    events = shard(dataset("ds003029")[0], "ds003029", *SMALL).events
    seizures = events[events["label"] == "seizure"].sort_values("recording")
    # Read from the tables: jh101, pt01, umf001, ummc001 and ummc002, run by run.
    onsets = [59, 67, 59, 59, 76, 93, 109, 128, 60, 31, 31, 63, 60, 49, 8]
    ends = [80, 276, 80, 85, 162, 181, 273, 220, 91, 133, 141, 155, 111, 233, 213]
    assert list(seizures["onset"].round()) == onsets
    assert list((seizures["onset"] + seizures["duration"]).round()) == ends


def test_ds004100_pairs_its_marks_and_skips_an_ictal_recording_without_them(dataset, shard):
    root, tables = dataset("ds004100")
    lost, *others = sorted(root.rglob("*_events.tsv"))
    lost.unlink()
    shards = shard(root, "ds004100", *SMALL)
    (reason,) = shards.skipped.values()
    assert "no event marks its seizure" in reason
    marks = [table(path)["onset"].astype(float) for path in others]
    events = shards.events.sort_values("recording")
    assert set(events["label"]) == {"seizure"}
    np.testing.assert_allclose(events[["onset", "duration"]], [[a, b - a] for a, b in marks])
    ictal = sum("task-ictal" in name for name in tables)
    states = shards.recordings["state"].value_counts().to_dict()
    assert states == {"ictal": ictal - 1, "interictal": len(tables) - ictal}


def test_ds003876_shares_people_with_ds003029_and_its_quirks_are_caught(dataset, shard):
    shards = shard(dataset("ds003876")[0], "ds003876", *SMALL)
    ours = dict(shards.rows("subjects", "subject", "person"))
    theirs = shard(dataset("ds003029", "*run-01")[0], "ds003029", *SMALL).subjects
    assert set(ours.values()) & set(theirs["person"]) == {ours["sub-umf001"]}
    assert shards.recordings["vigilance"].value_counts().to_dict() == {"asleep": 2, "awake": 2}
    # jh103's two recordings name 19 and 31 channels as its onset zone.
    differing = [name[:9] for name, text in shards.warnings.items() if "soz differs" in text]
    assert differing == ["sub-jh103"] * 2
    used = shards.index[shards.index["channel"].isin(["C3", "FP1", "O2"])]
    assert set(zip(used["subject"], used["channel"], strict=True)) == {("sub-umf001", "C3")}


def test_ds005398_leaves_out_the_channels_of_its_column_bad(dataset, shard):
    root, tables = dataset("ds005398")
    shards = shard(root, "ds005398", *SMALL)
    for recording, path in tables.items():
        good = table(path).query("bad == '0'").replace({"n/a": ""})
        used = shards.channels.query(f"recording == '{recording}' and left_out.isna()")
        assert list(used["channel"]) == list(good["name"])
        assert list(used["anatomy"].fillna("")) == list(good["label"])


def test_ds003498_puts_each_hfo_on_its_pair(dataset, shard):
    root, tables = dataset("ds003498", "*run-02")
    shards = shard(root, "ds003498", *SMALL)
    (path,) = tables.values()
    marks = table(str(path).replace("channels", "events"))["trial_type"]
    events = shards.events
    bands = events["band"].map({"ripple": "ripple", "fast-ripple": "fr", "both": "frandr"})
    spelt = bands + "_" + events["channel"].str.replace(r"-\D+", "-", regex=True)
    assert sorted(spelt) == sorted(marks)
    assert set(events["label"]) == {"hfo"}
    assert set(events["channel"]) <= set(shards.index["channel"])
    assert shards.rows("recordings", "state", "vigilance", "order") == [["interictal", "asleep", 2]]


def test_the_real_zurich_signal_is_in_microvolts_though_its_table_says_volts(data, shard):
    shards = shard(data / "zurich-excerpt", "ds003498", "sfreq=2000", "notch=off")
    raw = mne.io.read_raw(next(data.glob("zurich-excerpt/sub-01/*/*.vhdr")), verbose="error")
    first, second = raw.get_data(["HL2", "HL3"], stop=6000) * 1e6
    (window,) = shards.read(shards.index.query("channel == 'HL2-HL3'").index)
    np.testing.assert_allclose(window, first - second, atol=0.1)
    assert shards.rows("subjects", "outcome", "stated_outcome") == [[1, "S"]]


def test_ds003555_has_whole_recordings_and_runs_with_hfos(dataset, shard):
    root, _ = dataset("ds003555", "sub-01_*", seconds=12)
    whole = shard(root, "ds003555", *SMALL)
    assert whole.rows("recordings", "subject", "modality") == [["sub-01", "scalp"]]
    runs = shard(root, "ds003555-hfo", *SMALL, "source.include=*run-0[12]*")
    assert runs.rows("subjects", "person", "age") == whole.rows("subjects", "person", "age")
    marks = table(next(root.rglob("sub-01_*run-01_events.tsv")))
    passed = marks[marks["EvPassRejection"] == "1"]
    hfos = runs.events.query("label == 'hfo' and recording.str.contains('run-01')")
    # The indices reach 600,000 in runs of five minutes.
    expected = zip(passed["indStart"].astype(int) - 1, passed["strChannelName"], strict=True)
    assert sorted(zip((hfos["onset"] * 2000).round(), hfos["channel"], strict=True)) == sorted(
        expected
    )
    assert set(runs.events["label"]) == {"hfo", "artifact"}


def test_ds003844_puts_artifacts_on_their_channels(dataset, shard):
    root, _ = dataset("ds003844")
    marks = pd.concat(map(table, root.rglob("*_events.tsv"))).query("trial_type == 'artefact'")
    events = shard(root, "ds003844", *SMALL).events.query("label == 'artifact'")
    assert sorted(events["channel"].fillna("all")) == sorted(marks["electrodes_involved"])


def test_no_ds004752_window_joins_two_trials(dataset, shard):
    root, tables = dataset("ds004752", "sub-01_ses-01*", seconds=16)
    shards = shard(root, "ds004752", *SMALL)
    for modality in ("scalp", "ieeg"):
        assert set(shards.index.query(f"modality == '{modality}'")["onset"]) == {0, 3, 8, 11}
    trials = pd.concat(table(str(p).replace("channels", "events")) for p in tables.values())
    labels = trials["Artifact"].map({"0": "trial", "1": "artifact"})
    assert sorted(shards.events["label"]) == sorted(labels)
    locations = table(next(root.rglob("sub-01_ses-01*electrodes.tsv")))["AnatomicalLocation"]
    assert sorted(shards.channels["anatomy"].dropna()) == sorted(
        locations[locations != "no_label_found"]
    )
