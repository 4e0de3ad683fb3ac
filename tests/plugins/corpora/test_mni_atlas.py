"""The MNI atlas, whose files mix patients, on generated files."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omni_fm
from builders import QUICK_LEARNER
from omni_fm import InputError
from omni_fm.extension import Channel
from omni_fm.shards import parts
from omni_fm.shards.people import people
from omni_fm_corpora.mni_padding import PaddedSignal
from stand_in_corpora import STAND_INS, atlas_trace, mni_atlas

TWO_PIECES = [(0, 15), (17, 62)]


def test_a_recording_is_one_patient_in_one_stage(tmp_path, shard):
    table = mni_atlas(tmp_path, patients=(2, 3)) / "Information/RegionInformation.csv"
    table.write_text(table.read_text().replace("Gyrus 1", "Gyrus\xa01"), "utf-8")
    shards = shard(tmp_path, "mni-atlas")
    assert sorted(shards.rows("recordings", "recording", "subject", "stage", "split")) == [
        [f"patient-00{patient}_{stage}", str(patient), stage, split]
        for patient, split in ((2, "train"), (3, "test"))
        for stage in ("N2", "N3", "REM", "wake")
    ]
    columns = ["channel", "region", "lobe", "hemisphere", "electrode_type", "type", "y"]
    assert shards.channels[columns].drop_duplicates().values.tolist() == [
        ["GD002L1", "Gyrus 1", "Frontal", "L", "G", "ECOG", -37.5],
        ["GD002L2", "Gyrus 2", "Temporal", "L", "G", "ECOG", -37.5],
        ["GD003L1", "Gyrus 1", "Frontal", "L", "D", "SEEG", -37.5],
        ["GD003L2", "Gyrus 2", "Temporal", "L", "D", "SEEG", -37.5],
    ]
    assert shards.rows("subjects", "sex", "age") == [["F", 22], ["F", 23]]
    # The patients share every file, and must not count as one person for that.
    assert people(shards)["person"].nunique() == 2


@pytest.mark.parametrize(
    ("window", "onsets"), [(6, [0, 6, 17, 23, 29, 35, 41, 47, 53]), (12, [0, 17, 29, 41])]
)
def test_windows_hold_the_stored_samples_and_no_padding(tmp_path, shard, window, onsets):
    mni_atlas(tmp_path, stages="D", pieces=lambda name: TWO_PIECES)
    shards = shard(tmp_path, "mni-atlas", f"window={window}", "sfreq=200")
    rows = np.flatnonzero(shards.index["channel"] == "GD002L2")
    assert shards.index["onset"][rows].tolist() == onsets
    trace = atlas_trace("GD002L2D", TWO_PIECES)
    expected = [trace[200 * onset : 200 * (onset + window)] for onset in onsets]
    np.testing.assert_allclose(shards.read(rows), expected, atol=0.01)


@given(st.lists(st.integers(20, 300), min_size=1, max_size=5), st.floats(-1, 1))
def test_the_segments_are_the_pieces_whatever_the_paddings_value(lengths, value):
    trace, expected = [], []
    for length in lengths:
        expected.append((len(trace) / 10, length / 10))
        trace += [*(2.0 + np.arange(length)), *[value] * 20]
    signal = PaddedSignal([Channel("A", 10.0)], [np.array(trace)])
    assert [(segment.onset, segment.duration) for segment in signal.segments] == expected


def test_a_channel_with_other_padding_is_left_out_but_one_sample_does_not_matter(tmp_path, shard):
    pieces = {"1": [(0, 60)], "2": TWO_PIECES, "3": [(0, 15), (17.005, 62)], "4": []}
    mni_atlas(tmp_path, patients=[1], stages="W", regions=4, pieces=lambda name: pieces[name[-2]])
    shards = shard(tmp_path, "mni-atlas", "multichannel=true")
    assert shards.channels["channel"][shards.channels["left_out"].isna()].tolist() == [
        "GD001L2",
        "GD001L3",
    ]
    assert shards.index["onset"][2] == pytest.approx(17.005)
    assert "GD001L1, GD001L4 differs" in shards.warnings["patient-001_wake"]


def test_a_damaged_file_and_an_unlisted_channel_are_reported_and_the_rest_is_kept(tmp_path, shard):
    mni_atlas(tmp_path, patients=(1, 2), stages="W", regions=3)
    (tmp_path / "Wakefulness_AllRegions/Gyrus 3_W.edf").write_bytes(b"0" * 100)
    table = tmp_path / "Information/ChannelInformation.csv"
    table.write_text(table.read_text().replace("GD002L1", "other").replace("'L',2,", "'L',NaN,"))
    shards = shard(tmp_path, "mni-atlas")
    assert sorted(shards.skipped) == [f"Wakefulness_AllRegions/Gyrus {n}_W" for n in (1, 3)]
    assert "no row for the channels GD002L1W" in shards.skipped["Wakefulness_AllRegions/Gyrus 1_W"]
    assert shards.rows("channels", "channel", "lobe") == [
        ["GD001L1", "Frontal"],
        ["GD001L2", None],
        ["GD002L2", None],
    ]
    shutil.rmtree(tmp_path / "Information")
    with pytest.raises(InputError, match=r"ChannelInformation\.csv is needed"):
        shard(tmp_path, "mni-atlas")


def test_repeating_the_command_adds_a_stage_and_refuses_a_changed_signal(tmp_path):
    def run(**more):
        return omni_fm.shard(tmp_path / "in", tmp_path / "S", spec="mni-atlas", workers=1, **more)

    mni_atlas(tmp_path / "in", patients=(1, 2), stages="W")
    assert run(dry_run=True)["windows"] == 2 * 2 * 10
    assert not (tmp_path / "S").exists()
    run()
    # Another patient changes every file, but no stored recording.
    mni_atlas(tmp_path / "in", patients=(1, 2, 3), stages="WR")
    assert run()["windows"] == 3 * 2 * 2 * 10

    path = tmp_path / "in/REM_AllRegions/Gyrus 2_R.edf"
    content = bytearray(path.read_bytes())
    # One sample of the second channel, in the record of second 4.
    content[256 * 4 + 4 * 3 * 400 + 400] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="patient-002_REM, but the signal changed"):
        run()


@pytest.mark.slow
def test_the_bytes_do_not_depend_on_the_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "PART_RECORDINGS", 2)
    mni_atlas(tmp_path / "in", stages="WR")
    listed = []
    for workers in (1, 2):
        omni_fm.shard(tmp_path / "in", tmp_path / f"S{workers}", spec="mni-atlas", workers=workers)
        listed.append(omni_fm.open_shards(tmp_path / f"S{workers}").manifests[0]["shards"])
    assert len(listed[0]) == 3
    assert listed[0] == listed[1]


def test_the_source_keeps_its_contract(tmp_path):
    rows = omni_fm.check_plugin("mni-atlas", input=mni_atlas(tmp_path))
    assert {row["result"] for row in rows} == {"passed"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "classes", "items"), [("ieeg-sleep-stage", 4, 400), ("ieeg-lobe", 5, 40)]
)
def test_a_recipe_learns_a_planted_tone_and_tests_on_the_official_patients(
    tmp_path, recipe, classes, items
):
    omni_fm.shard(STAND_INS["mni-atlas"](tmp_path / "in"), tmp_path / "S", spec="mni-atlas")
    overrides = QUICK_LEARNER | {"baselines": []}
    omni_fm.finetune(recipe, tmp_path / "S", tmp_path / "F", overrides=overrides)
    predictions = pd.read_parquet(tmp_path / "F/predictions.parquet")
    assert len(predictions) == items
    assert set(predictions["subject"]) == {"3", "6"}
    assert predictions["label"].nunique() == classes
    assert (predictions["label"] == predictions["predicted"]).mean() > 0.8
