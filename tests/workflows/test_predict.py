"""From a raw recording to events, and the same model scored by event."""

import csv
import json
import shutil
from html.parser import HTMLParser

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

import omni_fm
from builders import QUICK_LEARNER, SCALP, files, sharded, write_edf
from omni_fm import InputError
from simulated_corpora import calm, seizure, table


def recording(path, seed, seconds=360, seizures=(), names=SCALP, **header):
    random = np.random.default_rng(seed)
    signals = calm(random, 3, seconds, 256)
    for onset in seizures:
        seizure(random, signals, 256, onset, 50)
    return write_edf(path, 20 * signals, names, **header)


def with_marks(folder, marks, **settings):
    rows = [{"recording": n, "onset": at, "duration": 50, "label": "seizure"} for n, at in marks]
    table(folder / "events.csv", rows)
    return sharded(folder, tables__events="events.csv", source__subject="file", **settings).paths


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    root = tmp_path_factory.mktemp("seizures")
    for number in range(6):
        recording(root / "in" / f"p{number}.edf", number, seizures=[100 + 17 * number])
    shards = with_marks(root / "in", [(f"p{n}", 100 + 17 * n) for n in range(6)], highpass=0.5)
    omni_fm.finetune("seizure-detection", shards, root / "F", overrides=QUICK_LEARNER)
    return root / "F" / "model"


def read(path):
    return pd.read_csv(path, sep="\t", keep_default_na=False)


def test_a_seizure_after_a_gap_is_found_at_its_true_time(tmp_path, model, cli):
    stamps = [*range(150), *range(1150, 1360)]
    path = recording(tmp_path / "new.edf", 100, seizures=[41, 233], stamps=stamps)
    status, out, _ = cli("predict", model, path, "--out", tmp_path / "O")
    events = read(tmp_path / "O" / "events.tsv")
    assert (status, "2 seizure" in out, "LEAKAGE" in out) == (0, True, False)
    np.testing.assert_allclose(events["onset"], [41, 1233], atol=12)
    np.testing.assert_allclose(events["onset"] + events["duration"], [91, 1283], atol=12)

    szcore = read(tmp_path / "O" / "seizures.tsv")
    assert (
        " ".join(szcore)
        == "onset duration eventType confidence channels dateTime recordingDuration"
    )
    assert szcore[["onset", "eventType", "recordingDuration"]].to_numpy().tolist() == [
        [onset, "sz", 1360] for onset in events["onset"]
    ]
    raw = mne.io.read_raw(path, verbose="error")  # which has no gap
    raw.set_annotations(mne.read_annotations(tmp_path / "O" / "events-annot.fif"))
    np.testing.assert_allclose(raw.annotations.onset, events["onset"] - [0, 1000])

    omni_fm.predict(model, path, tmp_path / "M", merge=5000, min_duration=30)
    assert len(read(tmp_path / "M" / "events.tsv")) == 2  # nothing merges over a gap


def test_rules_merge_and_drop_events_and_none_is_background(tmp_path, model):
    path = recording(tmp_path / "new.edf", 101, seizures=[60, 180])
    counts = [
        omni_fm.predict(model, path, tmp_path / str(n), **rules)["events"]["seizure"]
        for n, rules in enumerate([{"merge": 90}, {"min_duration": 100}, {"threshold": 0}])
    ]
    assert counts == [1, 0, 1]
    calm_row = read(tmp_path / "1" / "seizures.tsv").iloc[0]
    assert calm_row[["onset", "duration", "eventType"]].tolist() == [0, 360, "bckg"]
    assert len(mne.read_annotations(tmp_path / "1" / "events-annot.fif")) == 0
    before = files(tmp_path / "0")
    with pytest.raises(InputError, match=r"merge was 90\.0 and is now 0\.0"):
        omni_fm.predict(model, path, tmp_path / "0")
    assert files(tmp_path / "0") == before


def test_evaluate_has_predicts_probabilities_and_timescorings_scores(tmp_path, model):
    """One seizure of each subject is not marked, and one mark of the first has no seizure."""
    planted, marks = {"a": [100, 700], "b": [300, 900]}, [("a", 100), ("a", 400), ("b", 900)]
    for seed, name in enumerate(planted, 200):
        recording(tmp_path / "in" / f"{name}.edf", seed, 1200, planted[name])
    shards = with_marks(tmp_path / "in", marks, highpass=0.5)
    results = omni_fm.evaluate(model, shards, tmp_path / "E")
    scored, totals = pd.read_parquet(tmp_path / "E" / "windows.parquet"), np.zeros(3)
    for name in planted:
        omni_fm.predict(model, tmp_path / "in" / f"{name}.edf", tmp_path / name)
        predicted = pd.read_parquet(tmp_path / name / "windows.parquet")
        both = predicted.merge(scored[scored["recording"] == name], on=["channel", "onset"])
        assert len(both) == len(predicted) == 300
        np.testing.assert_allclose(both["p_seizure_x"], both["p_seizure_y"], atol=1e-5)
        found = [
            (e.onset, e.onset + e.duration)
            for e in read(tmp_path / name / "seizures.tsv").itertuples()
        ]
        true = [(onset, onset + 50) for recording, onset in marks if recording == name]
        scoring = EventScoring(Annotation(true, 1, 1200), Annotation(found, 1, 1200))
        totals += scoring.refTrue, scoring.tp, scoring.fp
    assert totals.tolist() == [3, 2, 2]
    names = ("event_sensitivity", "event_precision", "event_f1", "false_alarms_per_day")
    assert [results["metrics"][n] for n in names] == pytest.approx([2 / 3, 1 / 2, 4 / 7, 2 * 36])
    assert [entry["metrics"]["detected"] for entry in results["by_subject"]] == [1, 1]


def test_windows_are_cut_at_the_shards_rate_also_where_the_models_differs(
    tmp_path, cohort, pretrained
):
    sharded(cohort, tmp_path / "S", modality="scalp", sfreq=200, montage="average")
    omni_fm.finetune("simulated-state", tmp_path / "S", tmp_path / "F", model=pretrained)
    omni_fm.predict(tmp_path / "F", next(cohort.rglob("sub-scalp03*.edf")), tmp_path / "O")
    scored = pd.read_parquet(tmp_path / "F" / "windows.parquet").query("subject == 'sub-scalp03'")
    predicted = pd.read_parquet(tmp_path / "O" / "windows.parquet")
    np.testing.assert_allclose(predicted.filter(like="p_"), scored.filter(like="p_"), atol=1e-4)


def test_chunks_do_not_change_the_events(tmp_path, model, monkeypatch):
    path = recording(tmp_path / "new.edf", 102, seizures=[60, 200])
    omni_fm.predict(model, path, tmp_path / "whole")
    monkeypatch.setattr("omni_fm.signals.windows.CHUNK_VALUES", 20_000)
    monkeypatch.setattr("omni_fm.prediction.window_file._ROW_GROUP", 10)
    omni_fm.predict(model, path, tmp_path / "cut")
    for name in ("events.tsv", "channels.csv"):
        whole, cut = (
            pd.read_csv(tmp_path / n / name, sep=None, engine="python") for n in ("whole", "cut")
        )
        pd.testing.assert_frame_equal(whole, cut, atol=1e-3)
    assert len(pd.read_parquet(tmp_path / "cut" / "windows.parquet")) == 90


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_channel_names_stay_text_and_the_onset_zone_ranks_first(tmp_path):
    names = ["<script>", "=1+1", r"$\µ,:$"]
    for number in range(6):
        random = np.random.default_rng(number)
        signals = calm(random, 3, 120, 256)
        seizure(random, signals[1:2], 256, 0, 120)
        write_edf(tmp_path / "in" / f"{number}.edf", 20 * signals, names)
    table(tmp_path / "zones.tsv", {"channel": names, "soz": [0, 1, 0]})
    (tmp_path / "in" / "5.edf").rename(tmp_path / "<b>.edf")
    shards = sharded(tmp_path / "in", modality="scalp", tables__channels=tmp_path / "zones.tsv")
    omni_fm.finetune("onset-zone", shards.paths, tmp_path / "F", overrides=QUICK_LEARNER)
    omni_fm.predict(tmp_path / "F", tmp_path / "<b>.edf", tmp_path / "O")

    page = Page(tmp_path / "O" / "report.html")
    assert set(names) <= set(page.texts)
    assert not page.tags & {"script", "b"}
    assert [link[:5] for link in page.links] == ["data:"] * 2
    with (tmp_path / "O" / "channels.csv").open(encoding="utf-8") as file:
        ranked = [row["channel"] for row in csv.DictReader(file)]
    assert (ranked[0], set(ranked[1:])) == ("'=1+1", {names[0], names[2]})
    assert set(read(tmp_path / "O" / "events.tsv")["channel"]) == {"'=1+1"}
    assert mne.read_annotations(tmp_path / "O" / "events-annot.fif").ch_names[0] == ("=1+1",)
    assert not (tmp_path / "O" / "seizures.tsv").exists()


def test_a_seen_recording_is_marked_under_any_name(tmp_path, model):
    trained = json.loads((model.parent / "results.json").read_text())["split"]["parts"]["train"]
    number = int(trained["subjects"][0][-1])
    copy = recording(tmp_path / "x.bdf", number, seizures=[100 + 17 * number], bdf=True)
    assert omni_fm.predict(model, copy, tmp_path / "O")["leakage"]
    assert "LEAKAGE" in (tmp_path / "O" / "report.html").read_text()


def test_what_cannot_be_predicted_is_refused_and_leaves_nothing(
    tmp_path, model, pretrained, finetuned
):
    path = recording(tmp_path / "in" / "a.edf", 0, 24)
    short = recording(tmp_path / "in" / "b.edf", 0, 5)
    volts = recording(tmp_path / "v.edf", 0, 24, unit="", limit="0.003277")
    flat = write_edf(tmp_path / "flat.edf", np.zeros((3, 24 * 256)))
    for arguments, rules, message in [
        ((pretrained, path), {}, "has no classes"),
        ((model, short), {}, "b.edf: The recording lasts 5 s"),
        ((model, volts), {}, "pass unit=V"),
        ((model, flat), {}, "partly flat on Fp1, Fp2, Cz.*exclude=NAME.*keep=flat"),
        ((model, path), {"threshold": 2}, "threshold is 2"),
        ((finetuned, path), {"threshold": 0.5}, "needs two classes"),
    ]:
        with pytest.raises(InputError, match=message):
            omni_fm.predict(*arguments, tmp_path / "O", **rules)
        assert not (tmp_path / "O").exists()


def test_every_class_of_seizure_is_a_seizure(tmp_path):
    """The two kinds differ in polarity, and the later seizure has no kind that the task names."""
    rows = []
    for number in range(7):
        random = np.random.default_rng(number)
        signals = calm(random, 3, 480, 256)
        for onset, label in ((48, "seizure-a"), (240, "focal sz"), (420, "SZ?")):
            signals *= -1
            seizure(random, signals, 256, onset, 48 * (label != "SZ?") + 1)
            rows.append({"recording": number, "onset": onset, "duration": 48, "label": label})
        write_edf(tmp_path / "in" / f"{number}.edf", 20 * signals)
    table(tmp_path / "in" / "events.csv", rows)
    shards = sharded(tmp_path / "in", tables__events="events.csv").paths
    task = {"task.name": "event", "task.labels": "*seiz*,focal sz", "data.subjects": "*[0-5]*"}
    results = omni_fm.finetune("custom", shards, tmp_path / "F", overrides=QUICK_LEARNER | task)
    assert results["by_subject"][0]["metrics"]["detected"] == 2
    assert "72 windows have a seizure under another label" in " ".join(results["notes"])
    found = omni_fm.predict(tmp_path / "F", tmp_path / "in" / "6.edf", tmp_path / "O")
    assert min(found["events"].values()) > 0
    assert read(tmp_path / "O" / "seizures.tsv")["onset"].tolist()[:2] == [48, 240]


def test_what_may_hide_a_seizure_is_told(tmp_path, model):
    random, names = np.random.default_rng(0), [*SCALP, "F3", "F4", "C3", "C4", "O1", "O2", "X1"]
    signals = calm(random, 10, 240, 256)
    seizure(random, signals[:1], 256, 48, 48)
    signals[1, 150 * 256 : 152 * 256] = 1000
    path = write_edf(tmp_path / "focal.edf", 20 * signals, names)
    results = omni_fm.predict(
        model, path, tmp_path / "A", overrides=["threshold=0.5", "lowpass=99", "keep=[]"]
    )
    assert results["events"] == {"seizure": 0}
    for words in (
        "--events-on each",
        "on Fp2",
        "keep=saturated",
        "X1: not",
        "lowpass=99",
    ):
        assert words in " ".join(results["notes"])
    for _ in range(2):  # a deleted file is made again
        omni_fm.predict(model, path, tmp_path / "B", events_on="each", min_duration=24)
        assert read(tmp_path / "B" / "events.tsv")[["onset", "channel"]].to_numpy().tolist() == [
            [48, "Fp1"]
        ]
        (tmp_path / "B" / "events.tsv").unlink()
    (tmp_path / "in").mkdir()
    path.rename(tmp_path / "in" / "focal.edf")
    shards = with_marks(tmp_path / "in", [("focal", 48)], highpass=0.5)
    scored = omni_fm.evaluate(model, shards, tmp_path / "E")
    assert any(note.startswith("1 windows of the test recordings") for note in scored["notes"])


def test_a_seizure_model_scores_and_marks_a_clipped_seizure(tmp_path, model):
    random = np.random.default_rng(7)
    signals = calm(random, 3, 240, 256)
    seizure(random, signals, 256, 48, 48)
    # The converter's range is 80 µV, which the seizure exceeds. write_edf takes it as 3,276.7.
    converted = np.clip(20 * signals / 80, -1, 1) * 3276.7
    path = write_edf(tmp_path / "clipped.edf", converted, limit="80")

    results = omni_fm.predict(model, path, tmp_path / "kept")
    events = read(tmp_path / "kept" / "events.tsv")
    assert events[["onset", "clipped"]].to_numpy().tolist() == [[48, 1]]
    windows = pd.read_parquet(tmp_path / "kept" / "windows.parquet")
    # Five samples in a row are 20 ms. The background reaches the limit for so long only once.
    at_limit = abs(converted).reshape(3, 20, -1) == 3276.7
    expected = sliding_window_view(at_limit, 5, axis=-1).all(axis=-1).any(axis=-1)
    assert windows["clipped"].tolist() == expected.T.ravel().tolist()
    assert "13 of the 60 scored windows are clipped" in " ".join(results["notes"])
    assert "clipped" in json.loads((tmp_path / "kept" / "events.json").read_text())

    table(
        tmp_path / "events.csv",
        [{"recording": "clipped", "onset": 48, "duration": 48, "label": "seizure"}],
    )
    shards = sharded(
        path, tmp_path / "S", tables__events=str(tmp_path / "events.csv"), highpass=0.5
    )
    scored = omni_fm.evaluate(model, shards.paths, tmp_path / "E")
    assert "take 100.0% of the seizure time" in " ".join(scored["notes"])

    omni_fm.predict(model, path, tmp_path / "dropped", overrides=["keep=[]"])
    assert read(tmp_path / "dropped" / "events.tsv").empty

    shutil.copytree(model, tmp_path / "other")
    config = json.loads((model / "config.json").read_text())
    config["findings"]["seizures"] = []
    (tmp_path / "other" / "config.json").write_text(json.dumps(config))
    assert omni_fm.predict(tmp_path / "other", path, tmp_path / "no seizures")["windows"] == 47
