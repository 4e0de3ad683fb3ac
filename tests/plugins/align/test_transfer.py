import json
import shutil

import edfio
import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from sklearn.metrics import roc_auc_score

import omni_fm
from builders import SMALL_TRAIN
from omni_fm_align.adapters import Msa
from omni_fm_align.networks import MICROVOLTS

# The fixture `aligned` still writes its page, since it is made before this one acts.
pytestmark = pytest.mark.usefixtures("no_run_pages")

QUICK = SMALL_TRAIN | {
    "model.preset": "tiny",
    "baselines": "line-length",
    "data.target": "*patient*",
}
ADAPTERS = [offer["name"] for offer in omni_fm.list_plugins() if offer["plugin"] == "omni_fm_align"]
PATIENT = "sub-patient01/ieeg/sub-patient01_task-monitoring"


@pytest.fixture(scope="module")
def species(tmp_path_factory):
    folder = tmp_path_factory.mktemp("species") / "species"
    return omni_fm.simulate_species(folder, subjects=2, seconds=100)


@pytest.fixture(scope="module")
def trials(species):
    omni_fm.shard(species, species.parent / "trials", spec="trials")
    return species.parent / "trials"


@pytest.fixture(scope="module")
def aligned(trials):
    fit(trials, trials.parent / "aligned", **{"data.transductive": True, "data.target_signal": 0})
    return trials.parent / "aligned"


def fit(shards, out, **overrides):
    return omni_fm.finetune("align", shards, out, overrides=QUICK | overrides)


def weights(run):
    return load_file(run / "model" / "model.safetensors")


def same(first, second):
    return all(torch.equal(value, second[key]) for key, value in first.items())


def rewritten(path, change):
    edf = edfio.read_edf(path, lazy_load_data=False)
    edfio.Edf(change(list(edf.signals))).write(path)


def test_the_species_differ_as_stated(species):
    for name, channels, sfreq, rank in [("dog", 16, 400, 15), ("patient", 23, 256, 23)]:
        signals = edfio.read_edf(next(species.glob(f"sub-{name}01/*/*.edf"))).signals
        assert (len(signals), signals[0].sampling_frequency) == (channels, sfreq)
        assert np.linalg.matrix_rank(np.cov([signal.data for signal in signals]), rtol=1e-6) == rank


def test_every_adapter_trains_a_model_of_its_own(tmp_path, trials):
    found = []
    for name in ADAPTERS:
        results = fit(trials, tmp_path / name, adapter=name, **{"data.target_labels": 0.2})
        assert results["headline"] == "subject_auc"
        found.append(weights(tmp_path / name)["head.weight"].numpy().tobytes())
    assert len(set(found)) == len(ADAPTERS) == 15


def test_the_headline_is_the_mean_of_the_target_subjects_aucs(aligned):
    results = json.loads((aligned / "results.json").read_text())
    table = pd.read_parquet(aligned / "predictions.parquet").groupby("subject")
    areas = {name: roc_auc_score(rows.label == "seizure", rows.p_seizure) for name, rows in table}
    assert list(areas) == ["sub-patient01", "sub-patient02"]
    assert results["metrics"]["subject_auc"] == pytest.approx(np.mean(list(areas.values())))
    assert any(note.startswith("Transductive") for note in results["notes"])
    assert "Source and target" in (aligned / "report.html").read_text()
    assert "patient0" not in "".join(path.read_text("latin-1") for path in aligned.glob("model/*"))


@pytest.mark.parametrize("transductive", [False, True])
def test_each_subject_is_aligned_on_the_part_that_was_asked_for(
    tmp_path, trials, monkeypatch, transductive
):
    given = []
    monkeypatch.setattr(
        Msa, "train", lambda self, _, fitting: given.extend([fitting.train, fitting.target])
    )
    fit(trials, tmp_path, **{"data.transductive": transductive})
    assert (len(given[1]), given[1].targets) == (200 if transductive else 40, None)
    for examples, expected in zip(given, [np.eye(16) - 1 / 16, np.eye(23)], strict=True):
        for positions in examples.index.groupby("subject").indices.values():
            x = examples.read(positions)[0] / MICROVOLTS
            np.testing.assert_allclose(np.cov(np.hstack(x), bias=True), expected, atol=2e-3)


@pytest.mark.parametrize(
    "settings",
    [{}, {"data.transductive": True, "adapter": "shot"}, {"data.target_labels": 0.1}],
    ids=str,
)
def test_the_targets_test_labels_change_no_weight(tmp_path, species, trials, settings):
    """The last seizure moves, which leaves the first of each class as they were."""
    copy = shutil.copytree(species, tmp_path / "species")
    events = pd.read_csv(path := copy / f"{PATIENT}_events.tsv", sep="\t")
    events.loc[4, "onset"] = events.onset[3] + events.duration[3]
    events.to_csv(path, sep="\t", index=False, na_rep="n/a")
    omni_fm.shard(copy, tmp_path / "S", spec="trials")
    first, second = (
        fit(trials, tmp_path / "A", **settings),
        fit(tmp_path / "S", tmp_path / "B", **settings),
    )
    assert first["metrics"] != second["metrics"]
    assert same(weights(tmp_path / "A"), weights(tmp_path / "B"))


@pytest.mark.parametrize("transductive", [False, True])
def test_the_targets_test_signal_changes_weights_only_if_transductive(
    tmp_path, species, trials, transductive
):
    def quieter(signals):
        for signal in signals:
            data = signal.data * np.where(np.arange(len(signal.data)) < 80 * 256, 1, 0.3)
            signal.update_data(data, keep_physical_range=True)
        return signals

    copy = shutil.copytree(species, tmp_path / "species")
    rewritten(copy / f"{PATIENT}_ieeg.edf", quieter)
    omni_fm.shard(copy, tmp_path / "S", spec="trials")
    for shards, out in [(trials, "A"), (tmp_path / "S", "B")]:
        fit(shards, tmp_path / out, **{"data.transductive": transductive})
    first, second = weights(tmp_path / "A"), weights(tmp_path / "B")
    close = torch.allclose(first["head.weight"], second["head.weight"], atol=1e-5)
    assert close != transductive


def test_every_way_to_run_the_model_agrees_with_its_test(tmp_path, species, trials, aligned):
    expected = pd.read_parquet(aligned / "windows.parquet").query("subject == 'sub-patient01'")
    assert np.ptp(expected.p_seizure) > 1e-3
    model, path = aligned / "model", species / f"{PATIENT}_ieeg.edf"
    shutil.copy(path, reordered := tmp_path / "reordered.edf")
    rewritten(reordered, lambda signals: signals[::-1])
    for name, recording in [("P", path), ("R", reordered)]:
        omni_fm.predict(model, recording, tmp_path / name, overrides={"notch": 50})
    overrides = {"data.subjects": "*patient01", "data.allow_leakage": True}
    omni_fm.evaluate(model, trials, tmp_path / "E", overrides=overrides)
    found = [pd.read_parquet(tmp_path / name / "windows.parquet").p_seizure for name in "PRE"]
    loaded, x = omni_fm.load_model(model), omni_fm.open_shards(trials).read(expected.row)
    for probabilities in [*found, loaded.predict_proba(x, 128)[:, 1]]:
        np.testing.assert_allclose(probabilities, expected.p_seizure, atol=2e-5)
    embeddings = omni_fm.embed(model, trials)["embeddings"][expected.row]
    np.testing.assert_allclose(loaded.embed(x[:3], 128, calibrate_on=x), embeddings[:3], atol=1e-4)
    np.testing.assert_allclose(omni_fm.embed(model, path)["embeddings"], embeddings, atol=1e-3)
    quick = {"windows": 20, "examples": 2, "attributed": 2, "data.split": "all"}
    assert omni_fm.explain(model, trials, tmp_path / "X", overrides=quick)["windows"] == 20


def test_a_short_recording_needs_a_reference(tmp_path, species, aligned):
    model, path, clip = aligned / "model", species / f"{PATIENT}_ieeg.edf", tmp_path / "clip.edf"
    edf = edfio.read_edf(path)
    edf.slice_between_seconds(0, 20)
    edf.write(clip)
    with pytest.raises(omni_fm.InputError, match=r"20 window.* too few .* --calibrate-on"):
        omni_fm.predict(model, clip, tmp_path / "C")
    omni_fm.predict(model, clip, tmp_path / "C", calibrate_on=path, overrides={"notch": 50})
    found, expected = (
        pd.read_parquet(run / "windows.parquet") for run in (tmp_path / "C", aligned)
    )
    np.testing.assert_allclose(found.p_seizure[:10], expected.p_seizure[:10], atol=1e-4)
    with pytest.raises(omni_fm.InputError, match="another prediction: the reference"):
        omni_fm.predict(model, clip, tmp_path / "C", overrides={"notch": 50})
    with pytest.raises(omni_fm.InputError, match=r"20 window.* too few"):
        omni_fm.predict(model, path, tmp_path / "D", calibrate_on=clip)
    with pytest.raises(omni_fm.InputError, match="same channels"):
        omni_fm.predict(model, clip, tmp_path / "D", calibrate_on=species / "sub-dog01")
    with pytest.raises(omni_fm.InputError, match="calibrate_on=X"):
        omni_fm.load_model(model).predict_proba(
            np.random.default_rng(0).normal(size=(3, 23, 128)), 128
        )


def test_a_reference_at_another_gain_is_noted_and_a_flat_one_refused(tmp_path, species, aligned):
    def scaled(signals):
        for signal in signals:
            signal.update_data(signal.data / 10)
        return signals

    shutil.copy(path := species / f"{PATIENT}_ieeg.edf", small := tmp_path / "small.edf")
    rewritten(small, scaled)
    notes = omni_fm.predict(aligned, path, tmp_path / "P", calibrate_on=small)["notes"]
    assert any("10 times as large as its reference" in note for note in notes)
    x = np.random.default_rng(0).normal(size=(40, 23, 128))
    with pytest.raises(omni_fm.InputError, match=r" 0 window\(s\) without a fault"):
        omni_fm.load_model(aligned).predict_proba(x, 128, calibrate_on=0 * x)


def test_test_windows_never_calibrate_a_subject_unless_transductive(tmp_path, species):
    copy = shutil.copytree(species, tmp_path / "species")
    later = copy / f"{PATIENT}_run-2_ieeg.edf"
    other = omni_fm.simulate_species(tmp_path / "other", seed=2, subjects=1, seconds=60)
    shutil.copy(other / f"{PATIENT}_ieeg.edf", later)
    rewritten(later, lambda signals: signals[1:])
    later.rename(later.with_name(later.name.replace("monitoring_run-2", "night")))
    omni_fm.shard(copy, tmp_path / "S", spec="trials")
    with pytest.raises(omni_fm.InputError, match=r"night_ieeg are not those .*transductive"):
        fit(tmp_path / "S", tmp_path / "F", **{"task.unmarked": "background"})


def test_a_recording_with_new_channels_is_taken_by_position_with_a_note(tmp_path, species, aligned):
    shutil.copy(species / f"{PATIENT}_ieeg.edf", path := tmp_path / "new.edf")
    rewritten(path, lambda signals: signals[:7])
    results = omni_fm.predict(aligned, path, tmp_path / "P")
    assert results["windows"] == 100
    assert any("by position" in note for note in results["notes"])


@pytest.mark.slow
@pytest.mark.usefixtures("forked_ranks")
def test_several_sources_at_other_rates_train_on_two_ranks(tmp_path, species, trials):
    other = omni_fm.simulate_species(tmp_path / "other", seed=1, subjects=1, seconds=60)
    keys = {"sfreq": 256, "lowpass": 100, "channels": "D1,D2,D3", "source.include": "*dog*"}
    omni_fm.shard(other, tmp_path / "S", spec="trials", overrides=keys)
    overrides = QUICK | {
        "data.target": "*patient01",
        "data.target_labels": 0.2,
        "data.validation": 0.3,
    }
    overrides |= {"adapter.channels": 8}
    results = omni_fm.finetune(
        "align", [trials, tmp_path / "S"], tmp_path / "F", nproc=2, overrides=overrides
    )
    assert "ResizeNet brings windows of 3, 16, 23 channel(s) to 8." in results["notes"]
    assert results["split"]["parts"]["validation"]["subjects"] == ["species/sub-patient01"]
    config = json.loads((tmp_path / "F/model/config.json").read_text())
    assert config["shape"] == {"channels": 8, "samples": 128, "sfreq": 128}


def test_a_pretrained_encoder_is_pooled_over_the_channels(tmp_path, trials, pretrained):
    overrides = SMALL_TRAIN | {"data.target": "*dog*", "baselines": [], "train.steps": 0}
    omni_fm.finetune("align-pretrained", trials, tmp_path, model=pretrained, overrides=overrides)
    before, after = load_file(pretrained / "model.safetensors"), weights(tmp_path)
    inner = {k.replace(".inner", ""): v for k, v in after.items() if ".inner." in k}
    assert inner
    assert same(inner, before)
    x, rates = 30 * torch.randn(2, 16, 1024), torch.full((2,), 1024.0)
    each = omni_fm.load_model(pretrained).embed(x.reshape(32, 1024), 1024).reshape(2, 16, -1)
    found = omni_fm.load_model(tmp_path).network.encoder.embed(x, rates).detach()
    np.testing.assert_allclose(found, each.mean(axis=1), atol=1e-5)


def test_unlabelled_recordings_of_the_target_lend_their_signal(tmp_path, species, trials):
    copy = shutil.copytree(species, tmp_path / "species")
    (table := tmp_path / "recordings.csv").write_text(f"recording,annotated\n{PATIENT}_ieeg,no\n")
    omni_fm.shard(copy, tmp_path / "S", spec="trials", overrides={"tables.recordings": table})
    results = fit(tmp_path / "S", tmp_path / "A")
    assert results["split"]["parts"]["test"]["subjects"] == ["species/sub-patient02"]
    fit(tmp_path / "S", tmp_path / "B", **{"data.exclude_subjects": "*patient01"})
    assert not same(weights(tmp_path / "A"), weights(tmp_path / "B"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data.target": []}, "needs data.target"),
        ({"data.target": "*cat*"}, r"\*cat\*"),
        ({"data.target": "species"}, "there is no source"),
        ({"data.target_signal": 0}, "nothing of its target"),
        ({"data.label_fraction": 0.1}, "data.target_labels"),
        ({"data.split": "hold-out"}, "data.target needs data.split=transfer"),
        ({"data.split": "hold-out", "data.target": []}, "needs a target"),
        ({"adapter": "within"}, "data.target_labels above 0"),
        ({"adapter.channels": 0}, "channels is 0, but it should be target, fewest or a number"),
        ({"adapter": "full"}, "differ in shape"),
    ],
)
def test_a_transfer_that_cannot_be_is_refused(tmp_path, trials, settings, message):
    with pytest.raises(omni_fm.InputError, match=message):
        fit(trials, tmp_path, **settings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"window": 2}, "are of 1 s, 2 s"), ({"multichannel": False}, "windows of their own")],
)
def test_windows_that_are_not_common_trials_are_refused(tmp_path, species, trials, keys, message):
    keys |= {"dataset": "other", "source.include": "*patient01*"}
    omni_fm.shard(species, tmp_path / "S", spec="trials", overrides=keys)
    with pytest.raises(omni_fm.InputError, match=message):
        fit([trials, tmp_path / "S"], tmp_path / "F", **{"data.target": "other"})


def test_bonn_and_kaggle_are_aligned_although_four_clips_are_huge(tmp_path, data):
    omni_fm.shard(data / "kaggle", tmp_path / "K", spec="kaggle-trials")
    omni_fm.shard(
        data / "bonn", tmp_path / "B", spec="bonn-trials", overrides={"source.include": "*00?.*"}
    )
    settings = {"data.target": "Patient_8", "data.transductive": True, "data.target_signal": 0}
    results = fit([tmp_path / "B", tmp_path / "K"], tmp_path / "F", **settings)
    assert results["class_counts"] == {"background": 5, "seizure": 5}
    assert "NVC0905" not in (tmp_path / "F/model/config.json").read_text()
    assert results["split"]["by"] == "subject"
    assert not any("skipped" in note for note in results["notes"])
    shards = omni_fm.open_shards(tmp_path / "K")
    x = shards.read(shards.index.subject == "Patient_8")
    aligned = omni_fm.load_model(tmp_path / "F").network.encoder.calibrate(lambda: [x])(x)
    sound = aligned[x.std(axis=(1, 2)) < 1000] / MICROVOLTS
    assert len(sound) == 6
    np.testing.assert_allclose(
        np.linalg.eigvalsh(np.cov(np.hstack(sound), bias=True))[1:], 1, atol=1e-3
    )
    lengths = np.abs(np.diff(x)).sum(axis=(1, 2))
    ictal = shards.index.recording[-10:].str.contains("_ictal")
    assert results["baselines"]["line-length"]["auc"] == roc_auc_score(ictal, lengths)
