import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import f1_score, roc_auc_score, roc_curve

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN, logged, noise, pairs, sharded, write_edf
from omni_fm import InputError
from omni_fm.training.checkpoints import Checkpoints
from omni_fm_adapters.probe import LinearProbe
from omni_fm_epint.encoder import EpiNT

UNTRAINED = SMALL_MODEL | {"model.name": "epint"}


def results_of(model):
    return json.loads((model.parent / "results.json").read_text())


def test_results_follow_from_the_predictions_of_test_subjects_alone(finetuned):
    results, table = (
        results_of(finetuned),
        pd.read_parquet(finetuned.parent / "predictions.parquet"),
    )
    assert set(table["subject"]) == {"sub-scalp03", "sub-scalp06", "sub-ieeg03"}
    assert table["row"].is_unique
    assert results["metrics"]["macro_f1"] == pytest.approx(
        f1_score(table["label"], table["predicted"], average="macro")
    )
    parts = results["split"]["parts"]
    commonest = table["label"].value_counts(normalize=True).max()
    assert results["baselines"]["constant"]["accuracy"] == pytest.approx(commonest)
    everyone = [name for part in parts.values() for name in part["subjects"]]
    assert (len(everyone), len(set(everyone)), results["split"]["by"]) == (9, 9, "subject")


def test_evaluate_repeats_the_test_scores(tmp_path, shards, finetuned):
    found, expected = omni_fm.evaluate(finetuned, shards, tmp_path), results_of(finetuned)
    assert (found["metrics"], found["baselines"]) == (expected["metrics"], expected["baselines"])


def test_scoring_on_seen_subjects_is_refused_or_marked_everywhere(tmp_path, shards, finetuned, cli):
    command = ["evaluate", finetuned, "--shards", shards, "--out", tmp_path / "E", "data.split=all"]
    status, _, errors = cli(*command)
    assert (status, "cohort/sub-scalp01" in errors, "sub-scalp03" in errors) == (2, True, False)
    status, out, _ = cli(*command, "data.allow_leakage=true")
    assert status == 0
    for text in (
        out,
        *((tmp_path / "E" / name).read_text() for name in ("results.json", "report.html")),
    ):
        assert "LEAKAGE: 6 of the test subjects" in text
    assert pd.read_parquet(tmp_path / "E" / "predictions.parquet")["leakage"].all()
    unseen = omni_fm.evaluate(finetuned, shards, tmp_path / "U", overrides=["data.split=unseen"])
    assert unseen["metrics"] == results_of(finetuned)["metrics"]


@pytest.mark.parametrize("steps", [0, 1])
def test_a_test_subject_that_pretraining_saw_under_another_name_is_refused(tmp_path, steps):
    for name, person in (("first", "sub-scalp01"), ("second", "sub-scalp03")):
        (tmp_path / "people.csv").write_text(f"subject,person\n{person},the-same\n")
        seed = len(name)  # other signals, so that only the alias links the two
        sizes = {"scalp": 6, "ieeg": 0, "channels": 2, "scalp_seconds": 240}
        sharded(
            omni_fm.simulate(tmp_path / f"{name}-cohort", seed=seed, **sizes),
            tmp_path / name,
            dataset=name,
            modality="scalp",
            tables__subjects=tmp_path / "people.csv",
        )
    overrides = SMALL_MODEL | SMALL_TRAIN | {"train.steps": steps, "data.validation": 0}
    omni_fm.pretrain("epint-tiny", tmp_path / "first", tmp_path / "P", overrides=overrides)
    arguments = "simulated-state", tmp_path / "second", tmp_path / "F"
    if steps:
        with pytest.raises(InputError, match="scored on second/sub-scalp03, seen in pretraining"):
            omni_fm.finetune(*arguments, model=tmp_path / "P")
    else:
        assert not omni_fm.finetune(*arguments, model=tmp_path / "P")["leakage"]


def test_changing_the_test_labels_changes_no_weight(tmp_path, shards, pretrained):
    relabelled = shutil.copytree(shards, tmp_path / "relabelled")
    events = pd.read_parquet(relabelled / "events.parquet")
    tested = events["subject"].str.contains("03|06")
    events.loc[tested, "label"] = events["label"].replace({"wake": "sleep", "sleep": "wake"})
    events.to_parquet(relabelled / "events.parquet")
    overrides = SMALL_TRAIN | {"adapter.name": "full"}
    scores = [
        omni_fm.finetune(
            "simulated-state", given, tmp_path / name, model=pretrained, overrides=overrides
        )
        for name, given in (("a", shards), ("b", relabelled))
    ]
    a, b = ((tmp_path / name / "model/model.safetensors").read_bytes() for name in "ab")
    assert a == b
    assert scores[0]["confusion"] != scores[1]["confusion"]


def test_the_weights_with_the_lowest_validation_loss_are_kept(tmp_path, shards, pretrained):
    overrides = SMALL_TRAIN | {"adapter.name": "full", "train.validate_every": 1, "train.lr": 0.3}
    results = omni_fm.finetune(
        "simulated-state", shards, tmp_path, model=pretrained, overrides=overrides
    )
    losses = logged(tmp_path, "validation.jsonl")
    assert results["kept_steps"] == [min(losses, key=losses.get)] != [8]
    best = Checkpoints(tmp_path / "checkpoints").best().tensors["classifier.head.weight"]
    assert best.equal(omni_fm.load_model(tmp_path).network.head.weight)


@pytest.mark.slow
@pytest.mark.usefixtures("forked_ranks")
def test_two_ranks_embed_and_score_each_window_once(tmp_path, shards, pretrained, finetuned):
    omni_fm.finetune("simulated-state", shards, tmp_path / "F", model=pretrained, nproc=2)
    omni_fm.evaluate(finetuned, shards, tmp_path / "E", nproc=2)
    expected = pd.read_parquet(finetuned.parent / "predictions.parquet")
    for run in "FE":
        found = pd.read_parquet(tmp_path / run / "predictions.parquet")
        pd.testing.assert_frame_equal(found, expected, atol=1e-4)


def test_a_coarser_unit_averages_its_windows(tmp_path, shards, pretrained):
    for unit in ("window", "channel"):
        task = {"task.name": "column", "task.column": "soz", "task.unit": unit}
        omni_fm.finetune("custom", shards, tmp_path / unit, model=pretrained, overrides=task)
    windows, channels = (
        pd.read_parquet(tmp_path / u / "predictions.parquet") for u in ("window", "channel")
    )
    expected = windows.groupby(["subject", "channel"], sort=False)["p_1"].mean()
    np.testing.assert_allclose(channels["p_1"], expected, atol=1e-6)
    assert len(channels) == 12


def test_shards_at_another_rate_are_brought_to_the_models(tmp_path, cohort, finetuned):
    sharded(cohort, tmp_path / "S", modality="scalp", sfreq=400, notch="auto")
    omni_fm.evaluate(finetuned, tmp_path / "S", tmp_path / "E")
    found = pd.read_parquet(tmp_path / "E" / "predictions.parquet")
    expected = pd.read_parquet(finetuned.parent / "predictions.parquet").query("sfreq == 256")
    np.testing.assert_allclose(found["p_sleep"], expected["p_sleep"], atol=0.05)


def test_without_subjects_the_split_is_by_record_and_users_text_stays_text(tmp_path, cli):
    classes = ["<script>alert(1)</script>", r"$\broken$ & [a](b)"]
    rows = ["recording\tkind"]
    for number in range(10):
        write_edf(tmp_path / "in" / f"{number}.edf", noise(24, seed=number))
        rows.append(f"{number}\t{classes[number % 2]}")
    (tmp_path / "kinds.tsv").write_text("\n".join(rows))
    sharded(tmp_path / "in", tmp_path / "S", tables__recordings=tmp_path / "kinds.tsv")
    task = pairs(UNTRAINED | {"task.name": "column", "task.column": "kind"})
    status, out, _ = cli(
        "finetune", "custom", "--shards", tmp_path / "S", "--out", tmp_path / "F", *task
    )
    results = json.loads((tmp_path / "F" / "results.json").read_text())
    page = (tmp_path / "F" / "report.html").read_text()
    assert (status, results["split"]["by"], set(results["classes"])) == (0, "record", set(classes))
    assert all("split is by record" in text for text in (out, results["notes"][0], page))
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "\\<script\\>" in (tmp_path / "F" / "model" / "README.md").read_text()


def test_reports_hold_their_figures_and_load_nothing(pretrained, finetuned):
    for model, titles in (
        (pretrained, ["Loss", "Codebook use"]),
        (finetuned, ["ROC", "Confusion matrix", "Calibration"]),
    ):
        page = (model.parent / "report.html").read_text()
        assert re.findall(r'<img src="data:image/svg\+xml;base64,[^"]+" alt="(.*)"', page) == titles
        assert not re.search(r'(src|href)="(?!data:)', page)
        assert "The data are simulated" in page
    results = results_of(pretrained)
    assert np.sum(results["histograms"]["codebook use"]) == 4 * results["validation"]["windows"]


@pytest.mark.parametrize(
    ("overrides", "start", "message"),
    [
        ([], False, "--from MODEL"),
        (["model.heads=4"], True, "model.heads was 2 and is now 4"),
        (["task.labels=[wake,coma]"], True, "only the class wake"),
        (["task.labels=[wake,sleep,coma]"], True, "No training subject has the class coma"),
        (["task.name=onset-zone", "data.split=chronological"], True, "never change within"),
        (["task.name=onset-zone", "threshold=5"], True, "it is a probability"),
        (["adapter.name=ful"], True, "Did you mean full"),
    ],
)
def test_a_fine_tuning_that_cannot_work_is_refused_at_once(
    tmp_path, shards, pretrained, overrides, start, message
):
    model = pretrained if start else None
    with pytest.raises(InputError, match=message):
        omni_fm.finetune(
            "simulated-state", shards, tmp_path / "F", model=model, overrides=overrides
        )
    assert not (tmp_path / "F").exists()


def test_renaming_the_subjects_and_the_dataset_does_not_hide_them(tmp_path, cohort, finetuned):
    sharded(
        cohort,
        tmp_path / "S",
        dataset="other",
        source__name="files",
        modality="scalp",
        tables__events=events_of(cohort, tmp_path),
    )
    with pytest.raises(InputError, match="seen in pretraining and fine-tuning"):
        omni_fm.evaluate(
            finetuned, tmp_path / "S", tmp_path / "E", overrides=["data.modality=scalp"]
        )


def events_of(cohort, folder):
    rows = [f"{path.name},0,60,wake" for path in cohort.rglob("*.edf")]
    (folder / "events.csv").write_text("\n".join(["file,onset,duration,label", *rows]))
    return folder / "events.csv"


@pytest.mark.parametrize(
    ("subject", "seed", "message"),
    [
        ("p01", 3, "in/0 and in/3 are from one person"),
        ("P4", 0, "in/0 and in/3 hold the same signal"),
    ],
)
def test_one_person_or_file_on_both_sides_of_a_stated_split_is_named(
    tmp_path, subject, seed, message
):
    for number in range(4):
        write_edf(
            tmp_path / "in" / f"{number}.edf", noise(12, seed=seed if number == 3 else number)
        )
    rows = "recording,subject,kind,split\n0,P01,a,train\n1,P2,b,train\n2,P3,a,test\n"
    rows += f"3,{subject},b,test"
    (tmp_path / "r.csv").write_text(rows)
    sharded(tmp_path / "in", tmp_path / "S", tables__recordings=tmp_path / "r.csv")
    task = UNTRAINED | {"task.name": "column", "task.column": "kind"}
    with pytest.raises(InputError, match=message):
        omni_fm.finetune("custom", tmp_path / "S", tmp_path / "F", overrides=task)


def test_the_positive_class_is_named_and_cannot_be_swapped_later(tmp_path, shards, pretrained, cli):
    task = ["task.name=column", "task.column=soz", "--from", pretrained]
    out = cli("finetune", "custom", "--shards", shards, "--out", tmp_path / "F", *task)[1]
    assert "The positive class is 1." in out
    assert "with 1 as the positive class" in (tmp_path / "F" / "report.html").read_text()
    with pytest.raises(InputError, match="makes 0 the positive class, and the model has 1"):
        omni_fm.evaluate(tmp_path / "F", shards, tmp_path / "E", overrides=["task.classes=1,0"])


ZONE = {"task.name": "column", "task.column": "soz"}


def test_the_threshold_is_the_validation_subjects_and_the_constant_the_best(
    tmp_path, shards, pretrained
):
    results = omni_fm.finetune("custom", shards, tmp_path / "F", model=pretrained, overrides=ZONE)
    names = results["split"]["parts"]["validation"]["subjects"]
    chosen = {"data.subjects": names, "data.allow_leakage": True}
    again = omni_fm.evaluate(tmp_path / "F", shards, tmp_path / "V", overrides=chosen)
    table = pd.read_parquet(tmp_path / "V" / "predictions.parquet")
    false, true, _ = roc_curve(table["label"] == "1", table["p_1"])
    assert again["metrics"]["balanced_accuracy"] == pytest.approx((1 + (true - false).max()) / 2)
    assert results["validation"]["model"] == pytest.approx(again["metrics"])
    # One channel in four is in the zone. Always "1" has the best F1, and "0" the best accuracy.
    constant = results["baselines"]["constant"]
    assert (constant["f1"], constant["accuracy"], constant["auc"]) == (0.4, 0.75, 0.5)

    table = pd.read_parquet(tmp_path / "F" / "predictions.parquet")
    areas = [roc_auc_score(rows["label"], rows["p_1"]) for _, rows in table.groupby("subject")]
    assert [entry["metrics"]["auc"] for entry in results["by_subject"]] == pytest.approx(areas)
    students = stats.t.interval(0.95, 2, results["metrics"]["auc"], stats.sem(areas))
    assert results["intervals"]["model"]["auc"] == pytest.approx(students, abs=0.05)


def test_folds_score_everyone_once_share_their_embeddings_and_resume(tmp_path, shards, monkeypatch):
    settings = UNTRAINED | ZONE | {"data.split": "k-fold", "data.folds": 3}
    windows, embed = [], EpiNT.embed
    monkeypatch.setattr(EpiNT, "embed", lambda *a: windows.append(len(a[1])) or embed(*a))
    results = omni_fm.finetune("custom", shards, tmp_path, overrides=settings)
    table = pd.read_parquet(tmp_path / "predictions.parquet")
    assert sorted(table["row"]) == list(range(sum(windows)))
    assert table.groupby("fold")["subject"].nunique().tolist() == [3, 3, 3]
    assert results["metrics"]["auc"] == pytest.approx(roc_auc_score(table["label"], table["p_1"]))
    with pytest.raises(InputError, match="a model for each fold"):
        omni_fm.load_model(tmp_path)

    kept = (tmp_path / "fold-1" / "model" / "config.json").read_bytes()
    (tmp_path / "results.json").unlink()
    shutil.rmtree(tmp_path / "fold-3")
    assert (
        omni_fm.finetune("custom", shards, tmp_path, overrides=settings)["metrics"]
        == results["metrics"]
    )
    assert (tmp_path / "fold-1" / "model" / "config.json").read_bytes() == kept


def test_pretraining_can_leave_out_a_tasks_test_subjects(tmp_path, shards, pretrained, cli):
    (tmp_path / "task.yaml").write_text(
        "extends: simulated-state\ndata.split: hold-out\ndata.test: 0.4"
    )
    command = ["finetune", tmp_path / "task.yaml", "--shards", shards, "--out", tmp_path / "F"]
    status, _, errors = cli(*command, "--from", pretrained)
    assert (status, "data.exclude_tasks" in errors) == (2, True)
    settings = SMALL_MODEL | SMALL_TRAIN | {"data.exclude_tasks": tmp_path / "task.yaml"}
    omni_fm.pretrain("epint-tiny", shards, tmp_path / "P", overrides=settings)
    assert cli(*command, "--from", tmp_path / "P", "seed=5")[0] == 0


def test_a_split_in_time_is_no_leak_but_is_named_and_hides_the_later_events(
    tmp_path, shards, monkeypatch
):
    latest, fit = [], LinearProbe.fit
    monkeypatch.setattr(
        LinearProbe, "fit", lambda *a: latest.append(a[2].tables.events["onset"].max()) or fit(*a)
    )
    settings = UNTRAINED | {"data.split": "chronological", "data.subjects": "sub-scalp01"}
    results = omni_fm.finetune("seizure-detection", shards, tmp_path, overrides=settings)
    onsets = pd.read_parquet(tmp_path / "windows.parquet")["onset"]
    assert latest[0] < onsets.min()
    assert (results["leakage"], results["intervals"]["model"]["auc"]) == (False, None)
    assert any("nothing about new subjects" in note for note in results["notes"])
    counts = results["by_subject"][0]["metrics"]
    assert (counts["seizures"], counts["hours"]) == (1, pytest.approx((240 - onsets.min()) / 3600))


def test_training_stops_when_validation_no_longer_improves(tmp_path, shards, pretrained):
    settings = SMALL_TRAIN | {"adapter": "full", "train.validate_every": 1, "train.lr": 0.3}
    settings |= {"train.steps": 200, "train.patience": 3, "baselines": []}
    for _ in range(2):
        results = omni_fm.finetune(
            "simulated-state", shards, tmp_path, model=pretrained, overrides=settings
        )
        assert max(logged(tmp_path, "validation.jsonl")) == results["kept_steps"][0] + 3
        (tmp_path / "results.json").unlink()
        shutil.rmtree(tmp_path / "model")


def test_a_short_encoder_takes_a_minute_as_the_mean_of_its_pieces(tmp_path, cohort, pretrained):
    shards = sharded(cohort, tmp_path / "S", modality="ieeg", window=60)
    model, x = omni_fm.load_model(pretrained), shards.read([0])
    pieces = model.embed(x.reshape(20, -1), 1024).mean(axis=0, keepdims=True)
    np.testing.assert_allclose(model.embed(x, 1024), pieces, atol=1e-5)
    results = omni_fm.finetune("onset-zone", shards.paths, tmp_path / "F", model=pretrained)
    assert results["class_counts"] == {"other": 3, "onset-zone": 1}


def test_a_damaged_baseline_is_refused_before_it_is_parsed(tmp_path, shards, finetuned):
    path = shutil.copytree(finetuned, tmp_path / "M") / "baseline-1.txt"
    path.write_text(path.read_text()[:2000])
    with pytest.raises(InputError, match=r"baseline-1\.txt is damaged"):
        omni_fm.evaluate(tmp_path / "M", shards, tmp_path / "E")


def test_evaluate_tells_of_a_control_another_task_and_a_corpus_without_a_test_split(
    tmp_path, shards, pretrained
):
    control = ["data.shuffle_labels=true", "baselines=[]"]
    omni_fm.finetune(
        "seizure-detection", shards, tmp_path / "F", model=pretrained, overrides=control
    )
    write_edf(tmp_path / "other" / "a.edf", noise(24), notes=[(1, 5, b"sleep")])
    both = [shards, *sharded(tmp_path / "other").paths]
    notes = omni_fm.evaluate(tmp_path / "F", both, tmp_path / "E", overrides=["task.labels=sleep"])[
        "notes"
    ]
    for words in (
        "shuffled labels",
        "labels was ['seizure'] and is now ['sleep']",
        "other: left out",
    ):
        assert words in " ".join(notes)
