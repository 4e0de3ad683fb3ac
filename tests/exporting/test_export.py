import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModel

import omni_fm
from builders import sharded
from omni_fm import InputError
from omni_fm.exporting import onnx_file

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_run_pages")]


def from_onnx(path, windows):
    return onnxruntime.InferenceSession(path).run(None, {"windows": windows})


@pytest.fixture(scope="module")
def bonn(data, tmp_path_factory):
    return sharded(data / "bonn", tmp_path_factory.mktemp("bonn") / "S", spec="bonn")


@pytest.mark.parametrize("recipe", ["epint-tiny", "omni-tiny", "omni2-small"])
def test_both_exports_embed_real_eeg_as_the_model_does(recipe, bonn, tmp_path, cli):
    omni_fm.pretrain(recipe, bonn.paths, tmp_path / "P", overrides={"train.steps": 60})
    windows = bonn.read(np.arange(0, len(bonn), 97))
    expected = omni_fm.load_model(tmp_path / "P").embed(windows, 256)
    for format in ("onnx", "transformers"):
        assert cli("export", tmp_path / "P", "--format", format, "--out", tmp_path / format)[0] == 0
    auto = AutoModel.from_pretrained(tmp_path / "transformers")
    for size in (1, 2, len(windows)):
        embeddings = from_onnx(tmp_path / "onnx", windows[:size])[0]
        np.testing.assert_allclose(embeddings, expected[:size], atol=1e-4, rtol=0)
        embeddings = auto(torch.from_numpy(windows[:size])).pooler_output.detach()
        np.testing.assert_allclose(embeddings, expected[:size], atol=1e-4, rtol=0)
    assert sys.prefix.encode() not in (tmp_path / "onnx").read_bytes()
    assert "AutoModel.from_pretrained" in (tmp_path / "transformers/README.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("recipe", "sfreq"),
    [
        *(("omni-tiny", sfreq) for sfreq in (173.61, 250, 1000, 2048)),
        *(("omni2-small", sfreq) for sfreq in (173.61, 1000)),
    ],
)
def test_a_graph_is_exact_at_rates_that_are_no_power_of_two(data, tmp_path, recipe, sfreq):
    shards = sharded(
        min((data / "hfo").glob("*.edf")), tmp_path / "S", modality="ieeg", sfreq=sfreq, lowpass=70
    )
    overrides = {"train.steps": 0, "data.validation": 0}
    omni_fm.pretrain(recipe, shards.paths, tmp_path / "P", overrides=overrides)
    omni_fm.export(tmp_path / "P", tmp_path / "m.onnx", format="onnx")
    windows = shards.read(slice(20))
    expected = omni_fm.load_model(tmp_path / "P").embed(windows, sfreq)
    np.testing.assert_allclose(
        from_onnx(tmp_path / "m.onnx", windows)[0], expected, atol=1e-4, rtol=0
    )


def test_a_fine_tuned_model_gives_its_probabilities_at_the_chosen_shape(finetuned, tmp_path):
    result = omni_fm.export(
        finetuned, tmp_path / "m.onnx", format="onnx", modality="ieeg", window=1, channels=3
    )
    assert (result["sfreq"], result["shape"]) == (1024, [3, 1024])
    windows = np.random.default_rng(1).normal(0, 30, (5, 3, 1024)).astype(np.float32)
    expected = omni_fm.load_model(finetuned).predict_proba(windows, 1024)
    np.testing.assert_allclose(from_onnx(tmp_path / "m.onnx", windows)[1], expected, atol=1e-4)
    metadata = onnxruntime.InferenceSession(tmp_path / "m.onnx").get_modelmeta().custom_metadata_map
    assert (metadata["sfreq"], metadata["classes"]) == ("1024.0", '["wake", "sleep", "seizure"]')
    assert "simulated" in metadata["notes"]

    assert (
        "also trained at 1024 Hz"
        in omni_fm.export(finetuned, tmp_path / "T", format="transformers")["notes"][0]
    )
    auto = AutoModel.from_pretrained(tmp_path / "T")
    auto.save_pretrained(tmp_path / "again")
    auto = AutoModel.from_pretrained(tmp_path / "again")
    logits = auto(torch.from_numpy(windows), sfreq=1024).logits
    np.testing.assert_allclose(logits.softmax(dim=-1).detach(), expected, atol=1e-4)
    loss = auto(windows, sfreq=1024, labels=torch.zeros(5, dtype=torch.long)).loss
    assert loss.item() == pytest.approx(-np.log(expected[:, 0]).mean(), rel=1e-3)
    with pytest.raises(InputError, match="looks like volts"):
        auto(windows * 1e-6)
    with pytest.raises(InputError, match="is an export for transformers"):
        omni_fm.load_model(tmp_path / "T")
    assert auto.config.id2label[2] == "seizure"
    with pytest.raises(InputError, match=r"at 500 Hz\. Resample"):
        auto(torch.from_numpy(windows), sfreq=500)

    tensors = load_file(tmp_path / "T/model.safetensors")
    del tensors["network.head.bias"]
    save_file(tensors, tmp_path / "T/model.safetensors", {"format": "pt"})
    with pytest.raises(InputError, match=r"network\.head\.bias"):
        AutoModel.from_pretrained(tmp_path / "T")


@pytest.mark.parametrize(
    "imports",
    [
        "import omni_fm, sys; assert 'transformers' not in sys.modules; from transformers import AutoModel",  # noqa: E501
        "from transformers import AutoModel; import omni_fm",
        "import transformers, omni_fm; from transformers import T5Model, AutoModel",
        "import omni_fm.exporting.auto_model; from transformers import AutoModel",
        "import omni_fm.exporting.auto_config; from transformers import AutoModel",
    ],
)
def test_importing_omni_fm_is_enough_in_any_order(pretrained, tmp_path, imports):
    omni_fm.export(pretrained, tmp_path / "T", format="transformers")
    program = f"{imports}; print(AutoModel.from_pretrained('T').config.hidden_size)"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "16\n", done.stderr


def test_an_export_that_differs_is_not_kept(pretrained, tmp_path, monkeypatch):
    forward = onnx_file._Graph.forward
    monkeypatch.setattr(onnx_file._Graph, "forward", lambda self, windows: forward(self, -windows))
    with pytest.raises(InputError, match="differs from the model"):
        omni_fm.export(pretrained, tmp_path / "m.onnx", format="onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--format tflite --out x", "'onnx' or 'transformers'"),
        ("--format onnx --out mine", "already exists"),
        ("--format onnx --out x --window 1.5", "Use windows of 1 s"),
        ("--format onnx --out x --window 1e9", "--window is in seconds"),
        ("--format transformers --out x --window 2", "Leave out --window"),
        ("--format onnx --out x", 'pip install "omni-fm[onnx]"'),
    ],
)
def test_wrong_input_gets_one_line(pretrained, tmp_path, monkeypatch, cli, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    (tmp_path / "mine").write_text("kept")
    status, _, errors = cli("export", pretrained, *arguments.split())
    assert (status, len(errors.splitlines()), message in errors) == (2, 1, True), errors
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
