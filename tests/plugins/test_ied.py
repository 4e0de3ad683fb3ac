"""Check the interictal discharge detector: its features, its trees and its baseline."""

import json
from types import SimpleNamespace

import lightgbm
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import f1_score, precision_score
from sklearn.utils.class_weight import compute_sample_weight

import omni_fm
from builders import import_compiling_lazily, noise, write_edf
from omni_fm.shards.context import channel_statistics
from omni_fm_ied import TreeOptions
from omni_fm_ied.features import FEATURE_NAMES, ied_features
from omni_fm_ied.trees import TreeClassifier


def test_the_features_are_those_of_mne_features_and_antropy():
    antropy = import_compiling_lazily("antropy")
    univariate = import_compiling_lazily("mne_features.univariate")
    channel = 500 + noise(10, 1000, 1)[0].cumsum() / 10 + noise(10, 1000, 1, seed=1)[0] ** 3 / 1e3
    epochs, scores = channel.reshape(-1, 250), stats.zscore(channel).reshape(-1, 250)
    pieces = [(np.zeros(20, int), half[:, None]) for half in np.split(epochs, 2)]
    features = ied_features(epochs, channel_statistics(pieces, 1).repeat(40, axis=0))
    teager = univariate.compute_teager_kaiser_energy(scores).reshape(40, 6, 2)
    mobility, complexity = antropy.hjorth_params(scores, axis=1)
    expected = {
        "peak_to_peak": univariate.compute_ptp_amp(scores),
        "kurtosis": univariate.compute_kurtosis(scores),
        "mobility": mobility,
        "complexity": complexity,
        "sample_entropy": [antropy.sample_entropy(epoch) for epoch in scores],
        "channel_peak_to_peak": [np.ptp(scores)] * 40,
        "channel_kurtosis": [stats.kurtosis(channel, fisher=False)] * 40,
        **{f"teager_kaiser_sd_{level}": teager[:, level, 1] for level in (0, 1, 2, 3, 5)},
        **{f"teager_kaiser_mean_{level}": teager[:, level, 0] for level in (1, 5)},
    }
    assert tuple(expected) == FEATURE_NAMES
    np.testing.assert_allclose(features, np.transpose(list(expected.values())), rtol=1e-7)


def test_the_trees_as_tensors_predict_as_lightgbm_does():
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 5)).astype(np.float32).round(1)
    y = x[:, 0] * x[:, 1] + random.normal(size=3000) > 0.3
    booster = lightgbm.train(
        {"objective": "binary", "verbosity": -1}, lightgbm.Dataset(x[:2000], y[:2000]), 60
    )
    encoder = torch.nn.Identity()
    encoder.dim = 5
    trees = TreeClassifier(encoder, TreeOptions())
    trees.copy_trees(booster)
    probabilities = trees.classify(torch.tensor(x)).softmax(dim=1)[:, 1]
    np.testing.assert_allclose(probabilities, booster.predict(x), atol=1e-5)


def spike(milliseconds, amplitude):
    return amplitude * np.exp(-((np.arange(-500, 500) / milliseconds) ** 2))


def test_the_threshold_detector_wants_a_brief_and_steep_wave_or_fast_activity(tmp_path):
    signals = noise(300, 1000, 1) / 10 + 30 * np.sin(np.arange(300_000) / 40)
    fast = spike(5, 30) * np.cos(2 * np.pi * 0.35 * np.arange(1000))
    for second, wave in {
        10: spike(8, -400),
        50: spike(150, 400),
        90: fast,
        130: spike(8, 40),
    }.items():
        signals[0, 1000 * second - 500 :][:1000] += wave
    path = write_edf(tmp_path / "a.edf", signals, ["LA1"], 1000)
    events = omni_fm.detect("ied-threshold", path, overrides={"envelope": 8})["events"]
    assert [(round(event["onset"], 1), event["label"]) for event in events] == [
        (10, "spike"),
        (90, "spike"),
    ]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("ied")
    cohort = omni_fm.simulate(root / "cohort", scalp=0, ieeg=6, ieeg_seconds=120, interictal=True)
    (root / "people.csv").write_text(
        "subject,annotator\n" + "".join(f"sub-ieeg0{n},{'AB'[n > 3]}\n" for n in range(1, 7))
    )
    omni_fm.shard(
        cohort, root / "S", spec="ied", overrides={"tables.subjects": root / "people.csv"}
    )
    results = omni_fm.finetune("ied-lgbm", root / "S", root / "F")
    edf = next((cohort / "sub-ieeg03").rglob("*.edf"))
    return SimpleNamespace(root=root, results=results, model=root / "F/model", edf=edf)


def test_it_beats_the_threshold_on_unseen_subjects_balanced_and_at_the_true_prevalence(run):
    ours, theirs = run.results["metrics"], run.results["baselines"]["ied-threshold"]
    assert ours["balanced_f1"] > theirs["balanced_f1"] > 0.5
    assert ours["average_precision"] > theirs["average_precision"]
    table = pd.read_parquet(run.root / "F/predictions.parquet").dropna(subset="label")
    true = table["label"] == "spike"
    predicted = table["predicted"] == "spike"
    weights = compute_sample_weight("balanced", true)
    assert ours["balanced_f1"] == pytest.approx(f1_score(true, predicted, sample_weight=weights))
    assert ours["balanced_precision"] == pytest.approx(
        precision_score(true, predicted, sample_weight=weights)
    )
    assert ours["false_per_channel_minute"] == pytest.approx(240 * (predicted & ~true).mean())
    assert run.results["baselines"]["constant"]["false_per_channel_minute"] == 0
    importances = run.results["tables"]["SHAP importances on the training epochs"]
    assert sorted(row["feature"] for row in importances) == sorted(FEATURE_NAMES)


def test_a_positive_epoch_holds_a_planted_spikes_peak(run):
    table = pd.read_parquet(run.root / "F/windows.parquet")
    events = omni_fm.open_shards(run.root / "S").events.query("label == 'spike'")
    peaks = events.assign(onset=(events["onset"] + 0.07) // 0.25 * 0.25)
    keys = ["recording", "channel", "onset"]
    expected = peaks.loc[peaks["recording"].isin(table["recording"]), keys]
    assert set(map(tuple, table.loc[table["label"] == "spike", keys].to_numpy())) == set(
        map(tuple, expected.to_numpy())
    )


def test_predict_embed_and_the_python_api_see_the_same_channel(run, tmp_path, cli):
    assert cli("predict", run.model, run.edf, "--out", tmp_path / "N")[0] == 0
    scored = pd.read_parquet(run.root / "F/windows.parquet").query("subject == 'sub-ieeg03'")
    both = scored.merge(pd.read_parquet(tmp_path / "N/windows.parquet"), on=["channel", "onset"])
    assert len(both) == len(scored)
    np.testing.assert_allclose(both["p_spike_x"], both["p_spike_y"], atol=1e-5)

    shards = omni_fm.open_shards(run.root / "S")
    one_channel = scored[scored["channel"] == scored["channel"].iloc[0]]
    model = omni_fm.load_model(run.model)
    x = shards.read(one_channel["row"])
    np.testing.assert_allclose(
        model.predict_proba(x, 1000)[:, 1], one_channel["p_spike"], atol=1e-5
    )
    embedded = omni_fm.embed(model, run.edf)
    features = embedded["embeddings"][embedded["channel"] == one_channel["channel"].iloc[0]]
    np.testing.assert_allclose(features[:, :2], model.embed(x, 1000)[:, :2], rtol=1e-3)
    assert np.isfinite(model.predict_proba(np.zeros((2, 250)), 1000)).all()

    assert (
        cli(
            "waveforms",
            run.edf,
            tmp_path / "N/events.tsv",
            "--out",
            tmp_path / "W",
            "min_width=0.005",
        )[0]
        == 0
    )
    first = json.loads((tmp_path / "W/results.json").read_text())["channels"][0]
    zone = shards.channels.query("subject == 'sub-ieeg03' and soz == 1")["channel"]
    assert (first["peak"], first["channel"] in set(zone)) == ("negative", True)
    status, _, errors = cli(
        "explain", run.model, "--shards", run.root / "S", "--out", tmp_path / "X"
    )
    assert (status, "whole channel" in errors) == (2, True)


@pytest.mark.slow
@pytest.mark.usefixtures("no_run_pages")
def test_the_papers_three_tests_run_from_one_recipe(run, tmp_path):
    overrides = {"seeds": 0, "set.baselines": [], "set.task.channels": "all"}
    results = omni_fm.benchmark(
        "sleep-ied", run.root / "S", tmp_path, overrides=overrides, isolate=False
    )
    assert not results["failed"]
    folds = [len(list((tmp_path / cell["folder"]).glob("fold-*"))) for cell in results["cells"]]
    assert folds == [5, 6, 2]
