"""The corpora of short arrays: Bonn, Bern-Barcelona, Kaggle, Mayo and FNUSA."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import omni_fm
from builders import noise, tone, trace


def test_bonn_gives_each_set_its_state(tmp_path, shard):
    for letter in "ZONFS":
        np.savetxt(tmp_path / f"{letter}008.txt", noise(13, 173.61, 1).T)
    shards = shard(tmp_path, "bonn")
    assert sorted(shards.rows("recordings", "set", "state", "split")) == [
        [letter, state, "test"]
        for letter, state in zip(
            "ABCDE", ["healthy", "healthy", "interictal", "interictal", "ictal"], strict=True
        )
    ]
    assert shards.rows("events", "recording", "label") == [["S008", "seizure"]]


def test_bern_barcelona_agrees_with_numpy(data, shard):
    shards = shard(data / "bern-barcelona", "bern-barcelona", "sfreq=512", "window=20")
    assert len(shards.index) == 2 * 29
    soz = shards.channels.set_index(["recording", "channel"])["soz"]
    for name, rows in shards.index.groupby("recording"):
        stored = np.loadtxt(data / "bern-barcelona" / f"{name}.txt", delimiter=",").T
        np.testing.assert_allclose(shards.read(rows.index), stored, atol=np.ptp(stored) / 6e4)
        assert list(soz[name]) == [name.startswith("Data_F")] * 2


@pytest.mark.parametrize("name", ["Dog_1_ictal_segment_40", "Patient_8_interictal_segment_2"])
def test_kaggle_agrees_with_scipy(data, shard, name):
    (path,) = data.glob(f"kaggle/*/{name}.mat")
    clip = loadmat(path)
    shards = shard(path, "kaggle", f"sfreq={clip['freq'].item()!r}")
    assert list(shards.index["channel"]) == [cell.item() for cell in clip["channels"].item()]
    stored = clip["data"]
    np.testing.assert_allclose(shards.read(shards.index.index), stored, atol=np.ptp(stored) / 6e4)


def test_kaggles_dog_has_five_seizures_and_a_window_per_clip(data, shard):
    shards = shard(data / "kaggle" / "Dog_1", "kaggle", "source.include=*_ictal*", "sfreq=64")
    clips = shards.recordings.sort_values("order")
    assert list(clips["order"]) == list(range(1, 179))
    assert list(clips.groupby("episode").size()) == [31, 35, 33, 41, 38]
    assert set(clips["windows"]) == {16}
    np.testing.assert_allclose(clips["duration"], 400 / 399.61, rtol=1e-5)


def test_kaggle_resamples_from_the_true_rate_and_leaves_test_clips_out(tmp_path, shard):
    sfreq = 399.609756
    for kind in ("interictal", "test"):
        clip = {"data": tone(100, 400 / sfreq, sfreq)[None], "freq": sfreq, "channels": {"a": "c1"}}
        savemat(tmp_path / f"Dog_2_{kind}_segment_7.mat", clip)
    (tmp_path / "Dog_2_ictal_segment_1.mat").write_text("version https://git-lfs.github.com")
    shards = shard(tmp_path, "kaggle")
    assert shards.rows("recordings", "subject", "state", "order") == [["Dog_2", "interictal", 7]]
    # At 400 Hz the tone would be half a radian off by the end.
    np.testing.assert_allclose(trace(shards, "c1")[100:-100], tone(100, 1, 1024)[100:-100], atol=2)
    assert "was not downloaded" in shards.skipped["Dog_2_ictal_segment_1"]


@pytest.fixture
def segments(text):
    def write(folder):
        text(
            folder / "segments.csv",
            "index,anatomy,category_id,channel,patient_id,segment_id,soz",
            *("0,,0,PR1,1,x0,0", "1,,1,B2,2,x1,", "2,Amygdala,2,B3,3,x2,1", "3,,3,B4,14,x3,0"),
        )
        for number in range(5):
            savemat(folder / f"x{number}.mat", {"data": tone(10 + number, 3, 5000)[None]})
        return folder

    return write


def test_mayo_and_fnusa_have_classes_and_different_people(tmp_path, segments, shard):
    mayo = shard(segments(tmp_path / "DATASET_MAYO"), "mayo")
    assert mayo.rows("recordings", "subject", "category", "split") == [
        ["1", "power-line", "test"],
        ["2", "artifact", "train"],
        ["3", "pathological", "test"],
        ["14", "physiological", "train"],
    ]
    facts = [["PR1", 0, None], ["B2", None, None], ["B3", 1, "Amygdala"], ["B4", 0, None]]
    assert mayo.rows("channels", "channel", "soz", "anatomy") == facts
    assert mayo.rows("events", "recording", "label") == [["x0", "artifact"], ["x1", "artifact"]]
    np.testing.assert_allclose(trace(mayo, "B3")[50:-50], tone(12, 3, 1024)[50:-50], atol=0.5)
    assert "has no row for the segment" in mayo.skipped["x4"]
    fnusa = shard(segments(tmp_path / "DATASET_FNUSA"), "fnusa")
    assert len({*mayo.subjects["person"], *fnusa.subjects["person"]}) == 8
    assert fnusa.recordings["split"].isna().all()
    with pytest.raises(omni_fm.InputError, match="holds two corpora"):
        shard(tmp_path, "mayo")
