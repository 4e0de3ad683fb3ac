import json

import numpy as np
import pytest

import omni_fm
from builders import noise, sharded, trace, write_edf

NAMES = ["LA1", "LA2", "LA3"]


@pytest.fixture
def stem(tmp_path):
    stem = tmp_path / "study" / "sub-01" / "ses-a" / "ieeg" / "sub-01_ses-a_task-rest_"
    write_edf(f"{stem}ieeg.edf", noise(3, 1024), NAMES, 1024, unit="", notes=[(1, 0, b"note")])
    return stem


def sidecar(stem, ending, text):
    stem.with_name(stem.name + ending).write_text(text, encoding="utf-8-sig")


def test_channels_are_matched_by_name_and_give_unit_type_and_status(tmp_path, stem):
    rows = ["name type units status", "LA3 SEEG mV good", "LA2 ECG mV good", "LA1 SEEG uV bad"]
    sidecar(stem, "channels.tsv", "\n".join(rows).replace(" ", "\t"))
    shards = sharded(tmp_path / "study")
    assert list(shards.index["channel"]) == ["LA3"]
    np.testing.assert_allclose(trace(shards, "LA3"), noise(3, 1024)[2] * 1e3, atol=5)
    assert list(shards.channels["left_out"].dropna()) == ["marked bad", "type ECG"]


@pytest.mark.parametrize("text", ["", "name\ttype\tunits\n"])
def test_an_empty_channel_table_leaves_every_channel_in(tmp_path, stem, text):
    sidecar(stem, "channels.tsv", text)
    assert list(sharded(tmp_path / "study").index["channel"]) == NAMES


def test_sidecars_are_inherited_and_the_nearest_wins(tmp_path, stem):
    root = tmp_path / "study"
    (root / "task-rest_ieeg.json").write_text(json.dumps({"PowerLineFrequency": 60}))
    (root / "task-zz_ieeg.json").write_text(json.dumps({"PowerLineFrequency": 50}))
    (root / "participants.tsv").write_text("participant_id\tdataset\tage\nsub-01\tx\t31\n")
    shards = sharded(root, notch="auto")
    recording = shards.recordings.iloc[0]
    assert (recording["notch"], recording["session"], recording["task"]) == (60, "a", "rest")
    facts = shards.subjects[["dataset", "subject", "stated_dataset", "age"]]
    assert facts.values.tolist() == [["study", "sub-01", "x", 31]]
    assert list(shards.events["label"]) == ["note"]

    sidecar(stem, "ieeg.json", json.dumps({"PowerLineFrequency": 50}))
    sidecar(stem, "events.tsv", "onset\tduration\ttrial_type\n0.5\tn/a\tsz onset\n")
    part = sharded(root / "sub-01", tmp_path / "part", notch="auto")
    assert part.recordings[["dataset", "notch"]].values.tolist() == [["study", 50]]
    assert part.events[["onset", "duration", "label"]].values.tolist() == [[0.5, 0, "sz onset"]]


def test_derivatives_are_passed_over_and_a_modality_can_be_chosen(tmp_path, stem):
    root = tmp_path / "study"
    write_edf(root / "sub-01" / "eeg" / "sub-01_task-rest_eeg.edf", noise(12))
    write_edf(root / "derivatives" / "sub-01" / "eeg" / "sub-01_task-rest_eeg.edf", noise(12))
    assert list(sharded(root).recordings["sfreq"]) == [256, 1024]
    summary = omni_fm.shard(root, tmp_path / "ieeg", modality="ieeg")
    assert (list(summary["left_out"]), summary["skipped"]) == (
        ["sub-01/eeg/sub-01_task-rest_eeg"],
        {},
    )
