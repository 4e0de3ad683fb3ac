"""Each task's recipe from the command line, on a simulated cohort in its corpus's layout."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score, roc_curve

import omni_fm
from builders import QUICK_LEARNER, pairs, without_run_pages
from omni_fm.extension.options import Choice
from omni_fm.recipes import layers
from simulated_corpora import shard_set

pytestmark = pytest.mark.slow

EVENTS = ["omni-ieeg-waveforms", "omni-ieeg-hfo"]
RECIPES = [
    ("onset-zone", ["sleep-ied"], "window"),
    ("seizure-prediction", ["chbmit"], "window"),
    ("discharge-detection", ["cuk-imhans"], "window"),
    ("seizure-detection", ["helsinki"], "window"),
    ("pathology-detection", ["mayo"], "window"),
    ("pathology-detection", ["fnusa"], "window"),
    ("omni-hfo", EVENTS[:1], "event"),
    ("omni-channel", ["omni-ieeg"], "channel"),
    ("omni-channel-rate", EVENTS, "channel"),
    ("omni-anatomy-5", ["omni-ieeg"], "channel"),
    ("omni-anatomy-12", ["omni-ieeg"], "channel"),
    ("omni-ictal", ["omni-ieeg"], "one-minute multi-channel window"),
    ("omni-sleep", ["omni-ieeg"], "one-minute multi-channel window"),
]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("corpora")


@pytest.fixture
def run(root, cli):
    def finetune(recipe, specs, *more):
        out = root / "runs" / "-".join([recipe, *specs, *more])
        settings = pairs(QUICK_LEARNER | ({"model.patch": 100} if specs[0] in EVENTS else {}))
        shards = [shard_set(root, spec) for spec in specs]
        status, _, errors = cli(
            "finetune", recipe, "--shards", *shards, "--out", out, *settings, *more
        )
        assert status == 0, errors
        return json.loads((out / "results.json").read_text()), out

    return finetune


@pytest.mark.parametrize(("recipe", "specs", "unit"), RECIPES)
def test_a_corpus_and_its_task_keep_their_contracts(root, recipe, specs, unit):
    shards, task = shard_set(root, specs[-1]), layers.load("recipes/finetune", recipe)["task"]
    source = Choice.model_validate(layers.load("shards", specs[-1])["source"])
    corpus = root / ("omni-ieeg" if specs[0].startswith("omni-ieeg") else specs[0])
    task = Choice.model_validate(
        task if len(specs) == 1 else {"name": recipe, "learn_from": "channels"}
    )
    for choice, input in ((source, corpus), (task, shards)):
        rows = omni_fm.check_plugin(choice.name, input=input, overrides=choice.options)
        assert [row for row in rows if row["result"] != "passed"] == []


def beats_the_constant(results):
    """By two standard errors of guessing."""
    counts = np.array([count for count in results["class_counts"].values() if count])
    chance = results["baselines"]["constant"]["balanced_accuracy"]
    error = np.sqrt(np.sum(chance * (1 - chance) / counts)) / len(counts)
    return results["metrics"]["balanced_accuracy"] > chance + 2 * error


@pytest.mark.parametrize(("recipe", "specs", "unit"), RECIPES)
def test_a_task_beats_the_constant_answer_unless_its_labels_are_shuffled(run, recipe, specs, unit):
    results, _ = run(recipe, specs)
    assert results["unit"] == unit
    assert "features-lgbm" in results["baselines"]
    assert beats_the_constant(results)
    assert (
        results["metrics"][results["headline"]]
        > results["baselines"]["constant"][results["headline"]]
    )
    with without_run_pages():
        shuffled, _ = run(recipe, specs, "data.shuffle_labels=true", "baselines=[]")
    assert not beats_the_constant(shuffled)


def test_rates_count_the_positive_events_of_every_channel(run):
    results, out = run("omni-channel-rate", EVENTS)
    windows, channels = (pd.read_parquet(out / f"{n}.parquet") for n in ("windows", "predictions"))
    counted = (windows["p_pathological"] > 0.5).groupby([windows["recording"], windows["channel"]])
    rates = channels.set_index(["recording", "channel"])["rate"].sort_index()
    np.testing.assert_allclose(rates, counted.sum() * 60 / 62)
    assert (len(rates), channels["label"].isna().any()) == (4 * 2 * 12, True)
    # Every channel has as many events, so the detector alone knows nothing.
    assert results["baselines"]["every-event"]["auc"] == 0.5
    assert results["metrics"]["outcome_auc"] == 1


def test_rates_can_be_learnt_from_the_channels_labels_alone(run):
    assert beats_the_constant(run("omni-channel-rate", EVENTS[1:], "task.learn_from=channels")[0])


def test_the_test_sets_own_threshold_is_shown_apart(run):
    results, out = run("omni-channel", ["omni-ieeg"])
    table = pd.read_parquet(out / "predictions.parquet").dropna(subset="label")
    truth, scores = table["label"] == "pathological", table["p_pathological"]
    false, true, _ = roc_curve(truth, scores)
    flattered = results["test_threshold"]["metrics"]["balanced_accuracy"]
    assert flattered == pytest.approx((1 + (true - false).max()) / 2)
    honest = balanced_accuracy_score(truth, scores >= results["threshold"])
    assert (results["threshold_from"], results["metrics"]["balanced_accuracy"]) == (
        "validation",
        pytest.approx(honest),
    )
    assert "flatters the scores" in (out / "report.html").read_text()


def test_omni_ieegs_own_sources_are_the_corpora_to_leave_out(run):
    results, _ = run("omni-hfo", EVENTS[:1], "data.split=leave-corpus-out", "train.steps=1")
    for fold in results["folds"]:
        tested = fold["split"]["parts"]["test"]["subjects"]
        assert all(fold["held_out"] in name for name in tested)
    assert [fold["held_out"] for fold in results["folds"]] == ["openieeg", "sourcesink"]


def test_a_model_of_events_predicts_on_the_events_that_it_is_given(tmp_path, root, run):
    _, out = run("omni-channel-rate", EVENTS)
    path = next((root / "omni-ieeg").rglob("sub-sourcesinkS7*asleep_ieeg.edf"))
    with pytest.raises(omni_fm.InputError, match=r"tables\.events=FILE"):
        omni_fm.predict(out, path, tmp_path)
    results = omni_fm.predict(out, path, tmp_path, spec="omni-ieeg")
    channels = pd.read_csv(str(path).replace("ieeg.edf", "channels.tsv"), sep="\t")
    assert {row["channel"] for row in results["channels"][:3]} == set(
        channels.query("soz == 1")["name"]
    )
    assert set(pd.read_csv(tmp_path / "events.tsv", sep="\t")["duration"]) == {0.1}
