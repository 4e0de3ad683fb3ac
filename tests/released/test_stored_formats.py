"""What a released omni-fm has written opens, whole, in this one. The data are simulated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import omni_fm
from builders import logged
from omni_fm.models import config
from omni_fm.shards import format
from omni_fm.training import checkpoints

VERSIONS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.fixture(params=VERSIONS, ids=lambda folder: folder.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    with np.load("expected.npz") as arrays:
        return json.loads(Path("expected.json").read_text()) | dict(arrays)


def test_the_current_version_of_each_format_has_its_fixture():
    current = {f"format-{module.FORMAT_VERSION}" for module in (config, format, checkpoints)}
    assert current <= {folder.name for folder in VERSIONS}


def test_a_shard_set_gives_its_windows_and_facts(stored):
    shards = omni_fm.open_shards("shards")
    assert omni_fm.inspect("shards", verify=True)["verified"]
    windows = shards.read(slice(None))
    np.testing.assert_allclose(windows[::20], stored["windows"], atol=1e-4)
    np.testing.assert_allclose(windows.sum(axis=1, dtype=float), stored["sums"], atol=1e-2)
    for name, expected in stored["tables"].items():
        table = getattr(shards, name)[expected["columns"]][:: 20 if name == "index" else 1]
        assert json.loads(table.to_json(orient="split")) == expected


@pytest.mark.parametrize("name", ["epint", "omni"])
def test_a_pretrained_model_embeds_as_it_did(stored, name):
    found = omni_fm.load_model(f"{name}-model").embed(stored["windows"], 64)
    np.testing.assert_allclose(found, stored[name], atol=1e-4)


def test_a_fine_tuned_model_keeps_its_answers_its_baselines_and_whom_it_saw(stored):
    found = omni_fm.load_model("tuned-model").predict_proba(stored["windows"], 64)
    np.testing.assert_allclose(found, stored["tuned"], atol=1e-3)
    results = omni_fm.evaluate("tuned-model", "shards", "E")
    scores = {"model": results["metrics"]} | results["baselines"]
    assert {name: metrics["auc"] for name, metrics in scores.items()} == pytest.approx(
        stored["auc"], abs=0.01
    )
    with pytest.raises(omni_fm.InputError, match="seen in"):
        omni_fm.evaluate("tuned-model", "shards", "X", overrides={"data.split": "all"})


@pytest.mark.parametrize("name", ["epint", "omni"])
def test_a_checkpoint_resumes_to_the_model_of_the_unbroken_run(stored, name):
    omni_fm.pretrain(f"{name}-run/recipe.yaml", "shards", f"{name}-run")
    assert list(logged(f"{name}-run")) == [5, 6, 7, 8]
    found = omni_fm.load_model(f"{name}-run").embed(stored["windows"], 64)
    np.testing.assert_allclose(found, stored[name], atol=2e-3)
