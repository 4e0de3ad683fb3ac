"""The same windows get the same output and the same warnings, however they reach a model."""

import logging
import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import omni_fm
from builders import SMALL_TRAIN, noise, sharded, write_edf

SFREQ = 128
NAMES = np.array(["Fp1", "Fp2", "Cz"])
# One step of a 16-bit window is 1/65,534 of its range. No model here amplifies it to this.
ROUNDING = 1e-3

# Its embedding shows the last two steps of the transform: the mean and the SD of the window, and
# the first values of the row of context. Its calibration scales a subject's signal to an SD of 1.
PLUGIN = """
import numpy as np
import torch

from omni_fm.extension import Encoded, Encoder, InputNeeds, Options, Registration, hookimpl


class Flags(Options):
    context: bool = False
    calibrated: bool = False


class Transparent(Encoder):
    dim = 6

    def __init__(self, options, shape):
        super().__init__()
        self.needs = InputNeeds(samples=shape.samples, **options.model_dump())

    def forward(self, signals, sfreq):
        window = signals[:, 0]
        moments = torch.stack([window.mean(dim=1), window.std(dim=1, correction=0)], dim=1)
        embedding = torch.cat([moments, signals[:, -1, :4]], dim=1)
        return Encoded(embedding[:, None], embedding)

    def layers(self):
        return []

    def calibrate(self, reference):
        sd = np.concatenate(list(reference())).std()
        return lambda windows: windows / sd


@hookimpl
def omni_fm_encoders():
    return [Registration("transparent", "Shows its input", "transparent:Transparent", Flags)]
"""

TRANSPARENT = {"model.name": "transparent", "adapter": "linear-probe"}
MODELS = {
    "single-channel": {
        "model": {"name": "epint", "preset": "tiny", "patch": 32},
        "adapter": "full",
    },
    "multi-channel": {"model": {"name": "eegnet", "preset": "tiny"}, "adapter": "full"},
    "context": TRANSPARENT | {"model.context": True},
    "calibrated": {
        "model": {"name": "eegnet", "preset": "tiny", "microvolts": 30},
        "adapter": "msa",
        "data.split": "transfer",
        "data.target": "s3",
    },
    "calibrated with context": TRANSPARENT | {"model.context": True, "model.calibrated": True},
}
MULTICHANNEL = {"multi-channel", "calibrated"}


@pytest.fixture(autouse=True)
def _plugin_and_no_pages(install, monkeypatch):
    install("transparent", PLUGIN)
    monkeypatch.setattr("omni_fm.report.run.write_report", lambda *_: None)
    monkeypatch.setattr("omni_fm.prediction.outputs.write_prediction_page", lambda *_: None)
    with mne.use_log_level("error"):
        yield


def write_recording(path, signals, names=NAMES, sfreq=SFREQ):
    return write_edf(path, signals, names, sfreq=sfreq, notes=[(10, 8, b"seizure")])


def shard(folder, multichannel=False, **keys):
    keys = {"sfreq": SFREQ, "window": 1, "modality": "scalp", "dataset": folder.name} | keys
    return sharded(folder, multichannel=multichannel, source__subject="folder", **keys)


def fit(root, kind):
    for subject in range(4):
        signals = noise(40, SFREQ, seed=subject) * [[1], [2], [4]] * (1 + subject / 4)
        signals[:, 10 * SFREQ : 18 * SFREQ] *= 1.3
        write_recording(root / "training" / f"s{subject}" / "night.edf", signals)
    shards = shard(root / "training", kind in MULTICHANNEL)
    task = {"name": "event", "labels": "seizure"}
    overrides = SMALL_TRAIN | {"task": task, "baselines": [], "train.lr": 0.01} | MODELS[kind]
    omni_fm.finetune("custom", shards.paths, root / "F", overrides=overrides)
    return root / "F" / "model"


def probabilities_in(folder):
    """Return (windows, classes), in order of time, and within a moment in the order of NAMES."""
    table = pd.read_parquet(folder / "windows.parquet")
    table["position"] = pd.Index(NAMES).get_indexer(table["channel"])
    return table.sort_values(["onset", "position"]).filter(like="p_").to_numpy()


def on_each_channel(method, windows, calibrated):
    """Give (moments, channels, time) one channel at a time, as a model with context needs."""
    reference = {"calibrate_on": windows.reshape(-1, SFREQ)} if calibrated else {}
    outputs = [method(windows[:, channel], SFREQ, **reference) for channel in range(len(NAMES))]
    return np.stack(outputs, axis=1).reshape(-1, outputs[0].shape[1])


def as_windows(signals):
    return signals.reshape(len(NAMES), -1, SFREQ).swapaxes(0, 1)


@pytest.mark.parametrize("kind", MODELS)
def test_shards_files_mne_objects_and_arrays_give_the_same_probabilities(tmp_path, kind):
    folder = fit(tmp_path, kind)
    model = omni_fm.load_model(folder)
    spreads = []

    @settings(max_examples=6)
    @given(
        seed=st.integers(10, 1000),
        seconds=st.integers(30, 45),
        gains=st.lists(st.integers(1, 5), min_size=3, max_size=3),
        offset=st.integers(-50, 50),
        order=st.permutations(range(3)),
    )
    def check(seed, seconds, gains, offset, order):
        root = Path(tempfile.mkdtemp(dir=tmp_path))
        signals = noise(seconds, SFREQ, seed=seed) * np.array(gains)[:, None] + offset
        edf = write_recording(root / "new" / "s9" / "night.edf", signals[order], NAMES[order])
        info = mne.create_info(NAMES[order].tolist(), SFREQ, "eeg")
        raw = mne.io.RawArray(signals[order] * 1e-6, info)
        windows = as_windows(signals)

        if kind in MULTICHANNEL:
            from_array = model.predict_proba(windows, SFREQ)
            others = {
                "Model, Epochs": model.predict_proba(mne.make_fixed_length_epochs(raw, 1.0)),
                "Model, Raw": model.predict_proba(raw),
            }
        else:
            from_array = on_each_channel(model.predict_proba, windows, "calibrated" in kind)
            by_moment = model.predict_proba(raw).reshape(seconds, len(NAMES), -1)
            others = {"Model, Raw": by_moment[:, np.argsort(order)].reshape(from_array.shape)}
        omni_fm.evaluate(folder, shard(root / "new", kind in MULTICHANNEL).paths, root / "E")
        omni_fm.predict(model, edf, root / "P")
        omni_fm.predict(model, raw, root / "R")
        others["evaluate, shards"] = probabilities_in(root / "E")
        others["predict, file"] = probabilities_in(root / "P")
        others["predict, Raw"] = probabilities_in(root / "R")

        for way, probabilities in others.items():
            np.testing.assert_allclose(probabilities, from_array, atol=ROUNDING, err_msg=way)
        # Every recording is rounded as a shard is, so these two differ by float32 alone.
        np.testing.assert_allclose(others["predict, file"], others["evaluate, shards"], atol=1e-5)
        np.testing.assert_allclose(others["Model, Raw"], others["predict, Raw"], atol=1e-6)
        spreads.append(np.ptp(from_array[:, 1]))

    check()
    assert max(spreads) > 10 * ROUNDING, "a model that ignores its input would pass"


def test_windows_are_calibrated_and_then_get_the_context_of_their_recorded_channel(tmp_path):
    model = omni_fm.load_model(fit(tmp_path, "calibrated with context"))
    signals = noise(32, SFREQ, seed=10) * [[1], [3], [5]] + 40
    edf = write_recording(tmp_path / "new" / "s9" / "night.edf", signals)
    windows = as_windows(signals) / signals.std()
    kurtosis = stats.kurtosis(signals, axis=1, fisher=False)
    context = np.stack([signals.mean(axis=1), signals.std(axis=1), np.ptp(signals, 1), kurtosis], 1)
    expected = np.column_stack(
        [windows.mean(axis=2).ravel(), windows.std(axis=2).ravel(), np.tile(context, (32, 1))]
    )
    for recordings in (edf, shard(tmp_path / "new").paths[0]):
        embedded = omni_fm.embed(model, recordings)
        order = np.lexsort([pd.Index(NAMES).get_indexer(embedded["channel"]), embedded["onset"]])
        np.testing.assert_allclose(embedded["embeddings"][order], expected, rtol=1e-3)
    from_array = on_each_channel(model.embed, as_windows(signals), calibrated=True)
    np.testing.assert_allclose(from_array, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("recorded_sfreq", "keys", "expected"),
    [
        (SFREQ, {}, []),
        (256, {"sfreq": 256}, []),
        (SFREQ, {"notch": 50}, ["have notch=50, and the model was trained with notch=off"]),
        (SFREQ, {"highpass": 2}, ["have highpass=2.0"]),
        (SFREQ, {"montage": "average"}, ["have montage=average"]),
        (SFREQ, {"modality": "ieeg"}, ["is ieeg, and the model knows only scalp"]),
        (SFREQ, {"sfreq": 100}, ["have sfreq=100"]),
        (64, {}, ["learnt above 32 Hz is not there"]),
    ],
    ids=str,
)
def test_evaluate_predict_and_embed_name_the_same_mismatches(
    tmp_path, caplog, recorded_sfreq, keys, expected
):
    folder = fit(tmp_path, "context")
    signals = 4 * noise(30, recorded_sfreq, seed=10)  # as large as the training recordings
    edf = write_recording(tmp_path / "new" / "s9" / "night.edf", signals, sfreq=recorded_sfreq)
    shards = shard(tmp_path / "new", **keys).paths[0]

    def logged_by_embed(*arguments, **keywords):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            omni_fm.embed(folder, *arguments, **keywords)
        return [message.removeprefix("night: ") for message in caplog.messages]

    notes = logged_by_embed(shards)
    assert len(notes) == len(expected)
    assert all(part in note for part, note in zip(expected, notes, strict=True))
    assert logged_by_embed(edf, overrides=keys) == notes
    assert set(notes) <= set(omni_fm.evaluate(folder, shards, tmp_path / "E")["notes"])
    assert set(notes) <= set(omni_fm.predict(folder, edf, tmp_path / "P", overrides=keys)["notes"])
