"""The recipe seizure-detector, from generated recordings to events."""

import json
import shutil

import mne
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file

import omni_fm
from builders import sharded, write_edf
from omni_fm import InputError
from omni_fm.finetuning.recipe import load_finetune_recipe
from simulated_corpora import calm, seizure, table

CONTACTS = [f"LA{number}" for number in range(1, 13)]
SFREQ = 128
QUICK = {
    "model": {"name": "omni2", "width": 16, "layers": 1, "hfo_width": 2},
    "adapter.width": 8,
    "adapter.span": 8,
    "train.steps": 150,
    "train.batch_size": 16,
    "train.lr": 0.02,
    "train.warmup_steps": 5,
    "train.validation_windows": 32,
    "events.smoothing": 4,
    "events.hysteresis": 1,
    "events.merge": 10,
    "events.min_duration": 0,
    "baselines": [{"name": "features-lgbm", "trees": 10}],
}


def recording(path, seed, seizures=(), seconds=150, **header):
    """Write 12 contacts, with seizures of 30 s on three that depend on the seed."""
    rng = np.random.default_rng(seed)
    signals = calm(rng, len(CONTACTS), seconds, SFREQ)
    first = seed % 10
    for onset in seizures:
        seizure(rng, signals[first : first + 3], SFREQ, onset, 30)
    return write_edf(path, 20 * signals, CONTACTS, SFREQ, **header)


def shard(folder, marks=(), **settings):
    if marks:
        rows = [
            {"recording": name, "onset": onset, "duration": 30, "label": label}
            for name, onset, label in marks
        ]
        table(folder / "events.csv", rows)
        settings["tables__events"] = "events.csv"
    settings = {"montage": "recorded", "modality": "ieeg", "source__subject": "file"} | settings
    return sharded(folder, spec="seizure-detector", dataset=folder.name, **settings).paths[0]


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    root = tmp_path_factory.mktemp("corpora")
    for number in range(5):
        recording(root / "ward" / f"p{number}.edf", number, [100])
    for number in range(10, 14):
        corpus = "healthy" if number < 13 else "abroad"
        recording(root / corpus / f"h{number}.edf", number, seconds=60)
    marks = [(f"p{number}", 100, "seizure") for number in range(5)] + [("p0", 0, "copy")]
    return [shard(root / "ward", marks), shard(root / "healthy"), shard(root / "abroad")]


SEIZURE_FREE = {"data.background": "healthy", "data.left_out": "abroad", "task.ignore": "copy"}


@pytest.fixture(scope="module")
def run(tmp_path_factory, corpora):
    out = tmp_path_factory.mktemp("detector")
    omni_fm.finetune("seizure-detector", corpora, out, overrides=QUICK | SEIZURE_FREE)
    return out


def results_of(run):
    return json.loads((run / "results.json").read_text())


def events_in(folder):
    return pd.read_csv(folder / "events.tsv", sep="\t")


def test_background_is_never_tested_and_a_left_out_corpus_is_never_fitted(run):
    parts = results_of(run)["split"]["parts"]
    corpora = {part: {name.split("/")[0] for name in parts[part]["subjects"]} for part in parts}
    both = {"ward", "healthy"}
    assert corpora == {"train": both, "validation": both, "test": {"ward"}}


def test_the_results_have_the_alarms_of_model_and_baseline(run):
    results = results_of(run)
    assert results["alarms"]["model"]["detected"] == results["alarms"]["model"]["seizures"] == 1
    assert abs(results["alarms"]["model"]["onset_delay_quartiles"][1]) <= 6
    assert list(results["decodings"]) == list(results["left_out"]["abroad"])
    assert list(results["decodings"]) == ["model", "features-lgbm"]
    assert results["left_out"]["abroad"]["model"]["calm_hours"] == pytest.approx(1 / 60)
    assert "seizure only from ward" in " ".join(results["notes"])
    assert "Seizures against false alarms in abroad" in (run / "report.html").read_text()


def test_a_focal_seizure_is_one_event_and_its_contacts_come_first(tmp_path, run):
    results = omni_fm.predict(run, recording(tmp_path / "new.edf", 27, [60]), tmp_path / "O")
    (event,) = events_in(tmp_path / "O").itertuples()
    assert (event.onset, event.onset + event.duration) == pytest.approx((60, 90), abs=6)
    assert set(event.leading_channels.split(", ")) == {"LA8", "LA9", "LA10"}
    assert {row["channel"] for row in results["channels"][:3]} == {"LA8", "LA9", "LA10"}


def test_evaluate_and_predict_agree_across_chunks_and_a_gap(tmp_path, run, monkeypatch):
    """A gap divides the first seizure, so it is two events although merge would join them."""
    stamps = [*range(75), *range(80, 305)]
    path = recording(tmp_path / "new" / "a.edf", 28, [60, 240], seconds=300, stamps=stamps)
    shards = shard(tmp_path / "new", [("a", 245, "seizure")])
    scores = omni_fm.evaluate(run, shards, tmp_path / "E")["alarms"]["model"]
    monkeypatch.setattr("omni_fm.signals.windows.CHUNK_VALUES", 2**14)
    omni_fm.predict(run, path, tmp_path / "P")

    scored, predicted = (pd.read_parquet(tmp_path / n / "windows.parquet") for n in "EP")
    both = predicted.merge(scored, on=["channel", "onset"])
    assert len(both) == len(predicted) == len(scored)
    np.testing.assert_allclose(both["p_seizure_x"], both["p_seizure_y"], atol=1e-4)
    events = events_in(tmp_path / "P")
    assert (len(events), scores["detected"], scores["false_alarms"]) == (3, 1, 1)
    false_seconds = scores["false_alarm_time"] * scores["calm_hours"] * 3600
    assert false_seconds == pytest.approx(events["duration"][:2].sum())
    assert scores["onset_delay_quartiles"][1] == events["onset"][2] - 245


def test_a_loaded_model_has_context_on_a_raw_and_says_when_it_has_none(tmp_path, run, caplog):
    path = recording(tmp_path / "new.edf", 29, [20], seconds=60)
    omni_fm.predict(run, path, tmp_path / "O")
    expected = pd.read_parquet(tmp_path / "O" / "windows.parquet")["p_seizure"]
    model, raw = omni_fm.load_model(run), mne.io.read_raw(path, verbose="error")
    np.testing.assert_allclose(model.predict_proba(raw, modality="ieeg")[:, 1], expected, atol=1e-3)
    assert "neighbours" not in caplog.text
    assert model.predict_proba(1e6 * raw.get_data()[None, :, :512], SFREQ).shape == (1, 2)
    assert "neighbours" in caplog.text


def test_false_alarms_an_hour_choose_among_the_stored_thresholds(tmp_path, run, cli):
    model = shutil.copytree(run / "model", tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    config["decoding"]["operating_points"] = [
        {"threshold": p, "sensitivity": 1, "false_alarms_per_hour": n, "false_alarm_time": 0}
        for p, n in [(0.99, 0), (0.9, 2), (0.6, 9)]
    ]
    (model / "config.json").write_text(json.dumps(config))
    path = recording(tmp_path / "new.edf", 30, seconds=20)
    status, printed, _ = cli("predict", model, path, "--out", tmp_path / "O", "--false-alarms", "5")
    assert (status, "threshold 0.9:" in printed) == (0, True)
    with pytest.raises(InputError, match="Leave one out"):
        omni_fm.predict(model, path, tmp_path / "B", false_alarms=1, threshold=0.5)


def test_rules_that_were_not_validated_get_a_note(tmp_path, run):
    path = recording(tmp_path / "new.edf", 31, [20], seconds=60)
    results = omni_fm.predict(run, path, tmp_path / "O", events_on="each")
    assert {"LA2", "LA3", "LA4"} <= set(events_in(tmp_path / "O")["channel"])
    assert "not found in the way that was validated" in " ".join(results["notes"])


def test_another_stride_and_too_few_channels_get_notes(tmp_path, run):
    path = recording(tmp_path / "new.edf", 34, seconds=30)
    assert "do not apply" not in " ".join(omni_fm.predict(run, path, tmp_path / "O")["notes"])
    overrides = ["stride=4", "channels=LA1,LA2"]
    notes = " ".join(omni_fm.predict(run, path, tmp_path / "B", overrides=overrides)["notes"])
    assert "stride of 4 s" in notes
    assert "this recording gives 2" in notes


def test_the_alarms_threshold_is_named_beside_the_windows(run):
    threshold = json.loads((run / "model" / "config.json").read_text())["event_threshold"]
    assert f"threshold of their own, {threshold:.3g}" in (run / "report.html").read_text()


def test_a_benchmark_shows_the_false_alarms_on_a_left_out_corpus(tmp_path, corpora, run):
    settings = {f"set.{key}": value for key, value in (QUICK | SEIZURE_FREE).items()}
    del settings["set.model"]
    settings |= {"models": str(run), "tasks": "seizure-detector", "adapters": "context", "seeds": 0}
    settings |= {"set.train.steps": 10}
    results = omni_fm.benchmark("custom", corpora, tmp_path, overrides=settings, isolate=False)
    row = results["tasks"][0]["rows"][0]
    cell = results_of(tmp_path / row["first_run"])["left_out"]["abroad"]["model"]
    assert row["left_out"]["abroad"]["mean"] == cell["false_alarms_per_hour"]
    assert "false alarms an hour in abroad" in (tmp_path / "results.md").read_text()


def test_events_false_switches_the_decoding_off():
    assert (
        load_finetune_recipe("seizure-detector", ["events=false", "model=omni2"], None).events
        is None
    )


def test_a_flag_of_zero_switches_a_step_of_the_decoding_off(tmp_path, run, cli):
    model = shutil.copytree(run / "model", tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    config["decoding"]["merge"] = 90
    (model / "config.json").write_text(json.dumps(config))
    path = recording(tmp_path / "new.edf", 33, [10, 100])
    cli("predict", model, path, "--out", tmp_path / "joined")
    cli("predict", model, path, "--out", tmp_path / "apart", "--merge", "0")
    assert [len(events_in(tmp_path / name)) for name in ("joined", "apart")] == [1, 2]


@pytest.mark.usefixtures("no_run_pages")
def test_a_split_in_time_hides_the_test_signal_from_training(tmp_path):
    """The two corpora differ only in their last fifth, which is tested on."""
    weights = []
    for name, gain in ("first", 1), ("second", 3):
        rng = np.random.default_rng(0)
        signals = calm(rng, 2, 400, SFREQ)
        onsets = [20, 100, 180, 260, 350]
        for onset in onsets:
            seizure(rng, signals, SFREQ, onset, 30)
        signals[:, 345 * SFREQ :] *= gain
        write_edf(tmp_path / name / "ward" / "p.edf", 20 * signals, CONTACTS[:2], SFREQ)
        shards = shard(tmp_path / name / "ward", [("p", onset, "seizure") for onset in onsets])
        settings = {"data.split": "chronological", "adapter.span": 60, "train.steps": 6}
        settings |= {"train.warmup_steps": 1, "baselines": []}
        omni_fm.finetune(
            "seizure-detector", shards, tmp_path / name / "F", overrides=QUICK | settings
        )
        weights.append(load_file(tmp_path / name / "F" / "model" / "model.safetensors"))
        windows = pd.read_parquet(tmp_path / name / "F" / "windows.parquet")
        assert 300 < windows["onset"].min() < 345  # so the span reaches from validation into it
        weights[-1]["decoding"] = results_of(tmp_path / name / "F")["validation"]["model"]["auc"]
    np.testing.assert_equal(*weights)


@pytest.mark.usefixtures("no_run_pages")
def test_shuffled_labels_give_chance(tmp_path, corpora):
    settings = {"data.shuffle_labels": True, "data.test": 0.4, "train.steps": 20, "baselines": []}
    overrides = QUICK | SEIZURE_FREE | settings
    results = omni_fm.finetune("seizure-detector", corpora, tmp_path, overrides=overrides)
    assert results["metrics"]["auc"] == pytest.approx(0.5, abs=0.15)


def test_a_final_model_is_fitted_on_everyone_and_can_train_its_encoder(tmp_path, corpora, run, cli):
    settings = {"data.split": "no-test", "adapter.frozen": False, "adapter.max_channels": 2}
    settings |= {"adapter.baseline": 300, "train.steps": 2, "train.warmup_steps": 1}
    settings |= {"train.batch_size": 4, "train.validation_windows": 4, "baselines": []}
    overrides = QUICK | SEIZURE_FREE | settings
    results = omni_fm.finetune("seizure-detector", corpora, tmp_path, overrides=overrides)
    parts = results["split"]["parts"]
    assert {part: len(parts[part]["subjects"]) for part in parts} == {"train": 6, "validation": 2}
    assert "metrics" not in results
    assert "at most 146 s without a gap" in " ".join(results["notes"])
    assert "no test score" in (tmp_path / "model" / "README.md").read_text()
    assert "abroad (left out)" in cli("inspect", tmp_path)[1]
    frozen, trained = (load_file(out / "model" / "model.safetensors") for out in (run, tmp_path))
    key = "encoder.projection.main.weight"
    assert 0 < abs(frozen[key] - trained[key]).max() < 0.1  # both began with the same seed


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"data.background": "nowhere"}, "nowhere"),
        ({"data.background": "*"}, "none is left"),
        ({"data.left_out": "ward"}, "has a marked seizure"),
        ({"data.background": "ward", "task.unmarked": "background"}, "has a marked seizure"),
        ({"events.top_channels": 0}, "1 or more, or all"),
        ({"task": {"name": "column", "column": "dataset", "table": "recordings"}}, "two classes"),
        ({"adapter.baseline": 5}, "longer than span"),
        ({"adapter.span": 61}, "60"),
    ],
)
def test_a_wrong_recipe_is_refused_before_training(tmp_path, corpora, overrides, message):
    with pytest.raises(InputError, match=message):
        omni_fm.finetune("seizure-detector", corpora, tmp_path / "F", overrides=QUICK | overrides)
    assert not (tmp_path / "F" / "embeddings").exists()


def test_a_corpus_with_a_marked_seizure_is_not_taken_as_background(tmp_path, corpora):
    recording(tmp_path / "other" / "x.edf", 40, [10], seconds=60)
    shards = [corpora[0], shard(tmp_path / "other", [("x", 10, "Seizure")])]
    with pytest.raises(InputError, match="x has a marked seizure"):
        omni_fm.finetune(
            "seizure-detector",
            shards,
            tmp_path / "F",
            overrides=QUICK | {"data.background": "other"},
        )


def test_a_left_out_corpus_that_pretraining_saw_is_refused(tmp_path, corpora):
    omni_fm.pretrain("omni2-small", corpora[2], tmp_path / "P", overrides=["train.steps=1"])
    overrides = {"data.left_out": "abroad"}
    with pytest.raises(InputError, match=r"No stage may see a corpus in data\.left_out"):
        omni_fm.finetune(
            "seizure-detector", corpora, tmp_path / "F", model=tmp_path / "P", overrides=overrides
        )


def test_multichannel_windows_are_refused(tmp_path, run):
    path = recording(tmp_path / "new.edf", 32, seconds=20)
    with pytest.raises(InputError, match="single-channel windows at regular steps"):
        omni_fm.predict(run, path, tmp_path / "O", overrides=["multichannel=true"])
