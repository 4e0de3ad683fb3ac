"""MNE's objects, scikit-learn and torch's DataLoader, against the same data as files and arrays."""

import pickle

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import omni_fm
from builders import SCALP, noise, sharded, tone, write_edf
from omni_fm import InputError

pytestmark = pytest.mark.usefixtures("no_run_pages")


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("error"):
        yield


@pytest.fixture
def edf(tmp_path):
    return write_edf(tmp_path / "night.edf", noise(60, channels=5), [*SCALP, "ECG", "DC01"])


def epochs_of(microvolts, names=SCALP, types="eeg", sfreq=256):
    return mne.EpochsArray(microvolts * 1e-6, mne.create_info(names, sfreq, types))


@pytest.mark.parametrize("preload", [False, True])
def test_a_raw_gives_what_its_file_gives(edf, finetuned, tmp_path, preload):
    raw, model = mne.io.read_raw(edf, preload=preload), omni_fm.load_model(finetuned)
    expected, found = omni_fm.embed(model, edf), omni_fm.embed(model, raw)
    for key in ("channel", "onset"):
        assert found[key].tolist() == expected[key].tolist()
    for embeddings in (found["embeddings"], model.embed(raw)):
        np.testing.assert_allclose(embeddings, expected["embeddings"], atol=1e-4)

    omni_fm.predict(finetuned, edf, tmp_path / "A")
    omni_fm.predict(model, raw, tmp_path / "B")
    tables = [pd.read_parquet(tmp_path / name / "windows.parquet") for name in "AB"]
    pd.testing.assert_frame_equal(*tables, atol=1e-3)
    np.testing.assert_allclose(model.predict_proba(raw), tables[0].filter(like="p_"), atol=5e-3)


def test_changes_to_a_raw_count(edf, finetuned, tmp_path):
    raw = mne.io.read_raw(edf, preload=True)
    whole = omni_fm.embed(finetuned, raw, overrides={"notch": "off"})
    raw.crop(12).info["bads"].append("Cz")
    found = omni_fm.embed(finetuned, raw, overrides={"notch": "off"})
    kept = (whole["onset"] >= 12) & (whole["channel"] != "Cz")
    assert found["onset"].tolist() == (whole["onset"][kept] - 12).tolist()
    np.testing.assert_allclose(found["embeddings"], whole["embeddings"][kept], atol=1e-4)
    omni_fm.predict(finetuned, raw, tmp_path / "P")
    raw[0, 5000] = 1e-4
    with pytest.raises(InputError, match="holds another prediction"):
        omni_fm.predict(finetuned, raw, tmp_path / "P")


def test_a_raw_of_a_seen_subject_is_marked_as_leakage(cohort, finetuned, tmp_path):
    raw = mne.io.read_raw(min(cohort.rglob("sub-scalp01*.edf")))
    assert omni_fm.predict(finetuned, raw, tmp_path)["leakage"]


def test_epochs_give_a_row_each_from_their_good_brain_channels(finetuned):
    values, model = (
        noise(4 * 6, channels=5).reshape(5, 6, -1).swapaxes(0, 1),
        omni_fm.load_model(finetuned),
    )
    epochs = epochs_of(values, [*SCALP, "heart", "STI"], ["eeg"] * 3 + ["ecg", "stim"])
    epochs.info["bads"] = ["Fp2"]
    for function in (model.embed, model.predict_proba):
        np.testing.assert_allclose(function(epochs), function(values[:, [0, 2]], 256), atol=1e-5)
    # From 0 to 4 s, MNE takes 1,025 samples.
    raw = mne.io.RawArray(np.hstack(values[:, :3]) * 1e-6, mne.create_info(SCALP, 256, "eeg"))
    lazy = mne.Epochs(raw, np.array([[0, 0, 1], [2048, 0, 1]]), tmin=0, tmax=4, baseline=None)
    np.testing.assert_allclose(model.embed(lazy), model.embed(values[[0, 2], :3], 256), atol=1e-5)

    found = omni_fm.embed(model, lazy, overrides={"notch": "off"})
    assert (found["onset"] / (1025 / 256)).tolist() == [0, 0, 0, 1, 1, 1]
    expected = model.embed(values[[0, 2], :3].reshape(6, -1), 256)
    np.testing.assert_allclose(found["embeddings"], expected, atol=1e-4)


def test_predict_takes_epochs(finetuned, tmp_path):
    values = noise(12 * 3).reshape(3, 3, -1)
    results = omni_fm.predict(finetuned, epochs_of(values), tmp_path, overrides={"notch": "off"})
    expected = omni_fm.load_model(finetuned).predict_proba(values.reshape(9, -1), 256)
    np.testing.assert_allclose(
        pd.read_parquet(tmp_path / "windows.parquet").filter(like="p_"), expected, atol=5e-3
    )
    assert any("begins at k × 12 s" in note for note in results["notes"])


def test_an_encoder_of_all_channels_gets_them_by_name(cohort, tmp_path):
    shards = sharded(cohort, tmp_path / "S", modality="scalp", multichannel=True, window=2)
    overrides = {"model.name": "eegnet", "model.preset": "tiny", "baselines": None}
    omni_fm.finetune("simulated-state", shards.paths, tmp_path / "F", overrides=overrides)
    model, values = omni_fm.load_model(tmp_path / "F"), shards.read([0, 1]).astype(float)
    names = omni_fm.inspect(tmp_path / "F/model")["channels"]
    found = model.embed(epochs_of(values[:, ::-1], names[::-1]))
    np.testing.assert_allclose(found, model.embed(values, 256), atol=1e-5)
    with pytest.raises(InputError, match=f"no usable channel {names[-1]}"):
        model.embed(epochs_of(values[:, :-1], names[:-1]))


def test_what_would_be_misread_is_refused(pretrained):
    model, values = omni_fm.load_model(pretrained), noise(8).reshape(2, 3, -1)
    for arguments, message in [
        ((epochs_of(values * 1e6),), "multiply them by 1e-6"),
        ((epochs_of(values), 200), "is at 256 Hz"),
        ((epochs_of(values, types="misc"),), r"no good EEG or iEEG channel \(type MISC\)"),
        ((values,), "does not tell its sampling rate"),
        ((values.swapaxes(1, 2), 256), "Time should be the last axis"),
        ((values[0].T, 256), "Time should be the last axis"),
        ((epochs_of(values, types=["eeg", "seeg", "seeg"]),), "scalp and intracranial"),
    ]:
        with pytest.raises(InputError, match=message):
            model.embed(*arguments)
    with pytest.raises(InputError, match="is a ndarray"):
        omni_fm.embed(model, values)
    with pytest.raises(InputError, match="Save it, and give its path"):
        omni_fm.detect("ste", epochs_of(values))


def test_a_dropped_epoch_keeps_the_others_in_their_places(edf, finetuned, caplog):
    raw, model = mne.io.read_raw(edf), omni_fm.load_model(finetuned)
    raw.set_annotations(mne.Annotations(13, 1, "BAD_artifact"))
    epochs = mne.make_fixed_length_epochs(raw, duration=12)
    assert len(model.embed(epochs)) == len(epochs.events) == 4
    found, whole = (
        omni_fm.embed(model, data, overrides={"notch": "off"}) for data in (epochs, raw)
    )
    assert sorted(set(found["onset"])) == [0, 24, 36, 48]
    np.testing.assert_allclose(
        found["embeddings"], whole["embeddings"][whole["onset"] != 12], atol=1e-4
    )
    assert "1 BAD annotation(s)" in caplog.text


def test_input_that_is_unlike_the_models_own_is_told(edf, cohort, tmp_path, caplog):
    shards = sharded(cohort, tmp_path / "S", modality="scalp", montage="average", highpass=1)
    omni_fm.pretrain("omni-tiny", shards.paths, tmp_path / "P", overrides={"train.steps": 0})
    model, raw = omni_fm.load_model(tmp_path / "P"), mne.io.read_raw(edf, preload=True)
    mixed = raw.copy().set_channel_types({"Cz": "seeg"})
    for arguments, note in [
        ((raw.copy().filter(None, 70),), "low-passed at 70 Hz"),
        ((raw.copy().resample(128),), "above 64 Hz is not there"),
        ((noise(12, 128), 128), "above 64 Hz is not there"),
        (
            (epochs_of(noise(12)[None]),),
            "montage=average, highpass=1.0, and takes Epochs as they are",
        ),
        ((mixed,), "Cz: left out, as the recording is taken as scalp"),
        ((raw,), ""),
    ]:
        caplog.clear()
        model.embed(*arguments)
        assert (note in caplog.text, bool(caplog.text)) == (True, bool(note)), caplog.text
    omni_fm.embed(model, mne.make_fixed_length_epochs(raw, duration=20))
    assert "The last 8 s of each epoch" in caplog.text


def test_a_recording_that_is_all_seizure_is_doubted(edf, shards, pretrained, tmp_path):
    omni_fm.finetune("seizure-detection", shards, tmp_path / "F", model=pretrained)
    for threshold in (0, 1):
        out, often = tmp_path / str(threshold), {"stride": 4}
        notes = omni_fm.predict(tmp_path / "F", edf, out, threshold=threshold, overrides=often)[
            "notes"
        ]
        assert any("Nearly every window" in note for note in notes) == (threshold == 0)


def test_a_mask_of_a_sorted_index_chooses_by_its_rows(shards):
    shards = omni_fm.open_shards(shards)
    early = shards.index.sort_values("onset")["onset"] < 1
    assert set(shards.index["onset"][[item["row"] for item in shards.dataset(early)]]) == {0}


def test_the_embedder_works_in_a_cross_validated_pipeline(pretrained):
    labels = np.arange(24) % 2
    values = noise(4 * 24).reshape(24, 3, -1) + labels[:, None, None] * tone(3, 4, 256)
    embedder = omni_fm.Embedder(pretrained, sfreq=256)
    expected = omni_fm.load_model(pretrained).embed(values, 256)
    np.testing.assert_array_equal(clone(embedder).fit_transform(values), expected)
    again = pickle.loads(pickle.dumps(embedder.fit(values))).set_output(transform="pandas")
    assert again.transform(values).columns.tolist() == [f"embedder{k}" for k in range(16)]
    for transformer, x in (
        (embedder, values),
        (omni_fm.Embedder(embedder.model_), epochs_of(values)),
    ):
        pipeline = make_pipeline(transformer, StandardScaler(), LogisticRegression())
        assert cross_val_score(pipeline, x, labels, cv=3, error_score="raise").mean() > 0.9


@pytest.mark.parametrize("workers", [0, 1])
def test_a_loader_gives_each_chosen_window_once(shards, workers):
    shards = omni_fm.open_shards(shards)
    chosen = shards.index["channel"] != "Fp1"
    loader = torch.utils.data.DataLoader(
        shards.dataset(chosen),
        batch_size=50,
        shuffle=True,
        generator=torch.Generator().manual_seed(0),
        num_workers=workers,
        multiprocessing_context="spawn" if workers else None,
    )
    batches = list(loader)
    signals, sfreq, rows = (
        torch.cat([b[k] for b in batches]).numpy() for k in ("signals", "sfreq", "row")
    )
    assert sorted(rows) == np.flatnonzero(chosen).tolist() != list(rows)
    np.testing.assert_array_equal(signals, shards.read(rows))
    assert sfreq.tolist() == shards.index["sfreq"][rows].tolist()
    assert [item["row"] for item in shards.dataset([5, 2])] == [5, 2]
