"""The main job as a user runs it, on real recordings and on the demo's cohort."""

import json
import re

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.metrics import roc_auc_score

import omni_fm
from builders import sharded, trace


def macro_f1(run):
    return json.loads((run / "results.json").read_text())["metrics"]["macro_f1"]


@pytest.mark.slow
@pytest.mark.usefixtures("forked_ranks")
def test_pretraining_on_bonn_beats_an_untrained_encoder(tmp_path, monkeypatch, data, cli):
    monkeypatch.chdir(tmp_path)
    assert cli("shard", data / "bonn", "--spec", "bonn", "--out", "S")[0] == 0
    without_baselines = "finetune bonn-5class baselines=null --shards S"
    for command in (
        "pretrain epint-tiny --shards S --out P --nproc 2",
        "pretrain epint-tiny --shards S --out U train.steps=0",
        "finetune bonn-5class --shards S --from P/model --out F adapter.name=linear-probe",
        f"{without_baselines} --from U/model --out G adapter.name=linear-probe",
        f"{without_baselines} --from P/model --out L adapter=last-layer train.steps=60",
        f"{without_baselines} --from P/model --out A adapter.name=full train.steps=60",
    ):
        assert cli(*command.split())[0] == 0
    assert macro_f1(tmp_path / "F") >= max(0.60, macro_f1(tmp_path / "G") + 0.12)
    assert min(macro_f1(tmp_path / "L"), macro_f1(tmp_path / "A")) > 0.4

    split = json.loads((tmp_path / "F" / "results.json").read_text())["split"]
    assert split["by"] == "record"
    assert {name[-1] for name in split["parts"]["test"]["subjects"]} == set("890")
    assert split["parts"]["test"]["class_counts"] == dict.fromkeys("ABCDE", 30 * 31)
    index = omni_fm.open_shards("S").index
    assert (len(index), set(index["sfreq"]), index["onset"][1]) == (500 * 31, {256}, 0.375)


@pytest.mark.parametrize(("folder", "pattern"), [("zurich-excerpt", "*.vhdr"), ("hfo", "*.edf")])
def test_real_windows_match_mnes_reading(tmp_path, data, folder, pattern):
    path = min((data / folder).rglob(pattern))
    raw = mne.io.read_raw(path, preload=True, verbose="error")
    stored = sharded(path, tmp_path / "native", modality="ieeg", sfreq=raw.info["sfreq"], window=1)
    for name, expected in zip(raw.ch_names, raw.get_data() * 1e6, strict=True):
        np.testing.assert_allclose(trace(stored, name), expected, atol=np.ptp(expected) / 60_000)

    # With the defaults, against MNE's notch and resampling. Resamplers differ near 512 Hz.
    omni_fm.shard(data / folder, tmp_path / "usual", modality="ieeg")
    usual = omni_fm.open_shards(tmp_path / "usual")
    first = usual.index[
        (usual.index["onset"] == 0) & usual.index["recording"].str.endswith(path.stem)
    ]
    if (line := usual.recordings["notch"][0]) > 0:
        raw.notch_filter(line, method="iir", notch_widths=1, trans_bandwidth=0.5, verbose="error")
    # MNE's default padding moves the signal by a fraction of a sample.
    expected = (
        raw.resample(1024, npad=0, verbose="error").get_data(list(first["channel"]), 0, 3072) * 1e6
    )
    assert len(first) == len(raw.ch_names)
    low = signal.butter(8, 400, fs=1024, output="sos")
    both = signal.sosfiltfilt(low, [usual.read(first.index), expected])
    for found, wanted in zip(*both[..., 256:], strict=True):
        assert np.corrcoef(found, wanted)[0, 1] > 0.99
        assert found.std() == pytest.approx(wanted.std(), rel=0.02)


@pytest.mark.slow
def test_the_demo_ranks_pretrained_above_untrained_above_the_majority(tmp_path, cli):
    status, out, _ = cli("demo", "--out", tmp_path)
    rows = dict(re.findall(r"^([a-z][a-z, -]+?) +(\d\.\d{3}) ", out, re.M))
    scores = {name: float(value) for name, value in rows.items()}
    pretrained = [scores[f"pretrained, {name}"] for name in ("linear-probe", "last-layer", "full")]
    assert status == 0
    assert (
        scores["majority class"] + 0.1 < scores["untrained, linear-probe"] < min(pretrained) - 0.1
    )
    assert max(pretrained) < 0.97
    assert "simulated" in out
    assert str(tmp_path / "pretrained-full" / "report.html") in out


@pytest.mark.slow
def test_the_dogs_later_seizures_are_found_from_its_earlier_ones(tmp_path, data, cli):
    cli("shard", data / "kaggle", "--spec", "kaggle", "--out", tmp_path / "S")
    command = ["kaggle-seizure-scratch", "--shards", tmp_path / "S", "--out", tmp_path / "F"]
    assert cli("finetune", *command, "data.subjects=Dog_1")[0] == 0
    clips = pd.read_parquet(tmp_path / "F" / "predictions.parquet")
    numbers = clips["recording"].str.split("_").str[-1].astype(int).groupby(clips["label"])
    assert sorted(numbers.get_group("seizure")) == list(range(31 + 35 + 33 + 1, 179))
    assert sorted(numbers.get_group("background")) == list(range(252, 419))
    assert roc_auc_score(clips["label"] == "seizure", clips["p_seizure"]) >= 0.95


def test_bern_barcelonas_few_pairs_give_a_wide_interval(tmp_path, data, pretrained):
    omni_fm.shard(data / "bern-barcelona", tmp_path / "S", spec="bern-barcelona")
    results = omni_fm.finetune("bern-barcelona", tmp_path / "S", tmp_path / "F", model=pretrained)
    assert (results["class_counts"], results["people"]) == ({"other": 15, "onset-zone": 14}, 29)
    # Hanley and McNeil's standard error for 14 and 15 items is about 0.1.
    assert 0.3 < np.ptp(results["intervals"]["model"]["auc"]) < 0.55
    assert any("split is by record" in note for note in results["notes"])
