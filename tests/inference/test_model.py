import json
import shutil

import numpy as np
import pandas as pd
import pytest
from safetensors.torch import load_file, save_file

import omni_fm
from builders import tone
from omni_fm import InputError


def edited(model, tmp_path, **changes):
    copy = shutil.copytree(model, tmp_path / "model")
    config = json.loads((copy / "config.json").read_text())
    (copy / "config.json").write_text(json.dumps(config | changes))
    return copy


def test_a_loaded_model_gives_the_runs_own_predictions(shards, finetuned):
    model = omni_fm.load_model(finetuned)
    predictions = pd.read_parquet(finetuned.parent / "predictions.parquet").query("sfreq == 256")
    found = model.predict_proba(omni_fm.open_shards(shards).read(predictions["row"]), sfreq=256.0)
    assert model.classes == ["wake", "sleep", "seizure"]
    np.testing.assert_allclose(found, predictions[["p_wake", "p_sleep", "p_seizure"]], atol=1e-4)


@pytest.mark.parametrize("sfreq", [173.61, 500])
def test_windows_at_another_rate_are_resampled(pretrained, sfreq):
    model = omni_fm.load_model(pretrained)

    def embedding(rate, **modality):
        return model.embed([tone(3, 12, rate) + tone(11.3, 12, rate, 40)], rate, **modality)

    np.testing.assert_allclose(embedding(sfreq, modality="scalp"), embedding(256), atol=0.02)
    with pytest.raises(InputError, match=r"1024 Hz \(ieeg\) and 256 Hz \(scalp\).*modality="):
        embedding(sfreq)


def test_multichannel_windows_are_the_mean_of_their_channels(pretrained):
    model, windows = (
        omni_fm.load_model(pretrained),
        np.random.default_rng(0).normal(size=(2, 3, 512)),
    )
    alone = model.embed(windows.reshape(6, 512), 256).reshape(2, 3, 16)
    np.testing.assert_allclose(model.embed(windows, 256), alone.mean(1), atol=1e-5)
    assert model.embed(np.empty((0, 512)), 256).shape == (0, 16)


@pytest.mark.parametrize(
    ("windows", "message"),
    [
        (tone(3, 12, 256), r"shape \(n, time\)"),
        ([tone(3, 5.5, 256)], "multiple of 256 samples.*windows of 5 s"),
        ([tone(3, 12, 256, 1e-4)], "looks like volts"),
        ([np.full(256, np.nan)], "Window 0 holds NaN"),
    ],
)
def test_windows_that_would_be_misread_are_refused(pretrained, windows, message):
    with pytest.raises(InputError, match=message):
        omni_fm.load_model(pretrained).embed(windows, 256)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda t: t.pop("head.bias"), "missing: head.bias"),
        (lambda t: t.update(extra=t["head.bias"].clone()), "unexpected: extra"),
        (lambda t: t.update({"head.bias": t["head.bias"][:2]}), r"head.bias \(2,\) for \(3,\)"),
    ],
)
def test_loading_is_strict(tmp_path, finetuned, harm, message):
    path = edited(finetuned, tmp_path) / "model.safetensors"
    tensors = load_file(finetuned / "model.safetensors")
    harm(tensors)
    save_file(tensors, path)
    with pytest.raises(InputError, match=message):
        omni_fm.load_model(path.parent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "format_version 2.*Upgrade"),
        ({"encoder": {"name": "epint", "width": 16384, "layers": 256}}, "far larger network"),
        ({"encoder": {"name": "os:system"}}, "unknown encoder 'os:system'.*install"),
    ],
)
def test_a_folder_that_this_install_cannot_read_is_refused(tmp_path, pretrained, changes, message):
    with pytest.raises(InputError, match=message):
        omni_fm.load_model(edited(pretrained, tmp_path, **changes))


def test_a_model_folder_names_no_subject_and_its_card_says_simulated(finetuned):
    names = sorted(path.name for path in finetuned.iterdir())
    assert names == ["README.md", "baseline-1.txt", "config.json", "model.safetensors"]
    assert not any(b"sub-" in path.read_bytes() for path in finetuned.iterdir())
    assert "cohort (simulated)" in (finetuned / "README.md").read_text()
