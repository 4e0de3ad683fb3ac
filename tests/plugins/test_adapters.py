import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import omni_fm
from builders import SMALL_TRAIN
from omni_fm.extension import WindowShape
from omni_fm_adapters import GradientOptions
from omni_fm_adapters.gradient import last_layer
from omni_fm_epint import EpiNTOptions
from omni_fm_epint.encoder import EpiNT


@pytest.mark.parametrize(
    ("adapter", "prefix"),
    [("linear-probe", "nothing"), ("last-layer", "encoder.transformer.1."), ("full", "encoder.")],
)
def test_each_adapter_changes_exactly_the_weights_it_should(
    tmp_path, shards, pretrained, adapter, prefix
):
    for steps in (0, 8):
        overrides = SMALL_TRAIN | {"adapter.name": adapter, "train.steps": steps}
        omni_fm.finetune(
            "simulated-state", shards, tmp_path / f"{steps}", model=pretrained, overrides=overrides
        )
    before = load_file(pretrained / "model.safetensors")
    unfitted, after = (load_file(tmp_path / f"{steps}/model/model.safetensors") for steps in (0, 8))
    encoder = {key for key in before if key.startswith("encoder.")}
    assert set(after) == encoder | {"head.weight", "head.bias"}
    changed = {key for key in encoder if not torch.equal(before[key], after[key])}
    assert changed == {key for key in encoder if key.startswith(prefix)}
    # The probe's head does not come from the training loop.
    assert torch.equal(unfitted["head.weight"], after["head.weight"]) == (adapter == "linear-probe")


def test_frozen_layers_have_no_dropout_in_training():
    encoder = EpiNT(
        EpiNTOptions(width=16, layers=3, heads=2, dropout=0.5), WindowShape(1, 512, 256)
    )
    last_layer(GradientOptions()).build(encoder, 2).train()
    assert [layer.dropout.training for layer in encoder.transformer] == [False, False, True]


@pytest.mark.parametrize("column", ["soz", "modality"])
def test_the_probe_equals_scikit_learns_pipeline_on_the_embeddings(
    tmp_path, shards, pretrained, column
):
    task = {"task.name": "column", "task.column": column, "data.validation": 0}
    omni_fm.finetune("custom", shards, tmp_path, model=pretrained, overrides=task)
    opened = omni_fm.open_shards(shards)
    facts = opened.index.merge(opened.channels[["recording", "channel", "soz"]])
    test = facts["subject"].isin(["sub-scalp03", "sub-scalp06", "sub-ieeg03"]).to_numpy()
    embeddings = omni_fm.embed(pretrained, shards)["embeddings"].astype(float)
    regression = LogisticRegression(C=0.3, class_weight="balanced", max_iter=5000)
    pipeline = make_pipeline(StandardScaler(), regression).fit(
        embeddings[~test], facts[column][~test]
    )
    found = pd.read_parquet(tmp_path / "predictions.parquet").filter(regex="^p_")
    np.testing.assert_allclose(found, pipeline.predict_proba(embeddings[test]), atol=2e-3)


def test_the_probe_embeds_once(tmp_path, shards, pretrained, monkeypatch):
    first = omni_fm.finetune("simulated-state", shards, tmp_path, model=pretrained)
    (tmp_path / "results.json").unlink()
    windows, embed = [], EpiNT.embed
    monkeypatch.setattr(EpiNT, "embed", lambda *a: windows.append(len(a[1])) or embed(*a))
    assert omni_fm.finetune("simulated-state", shards, tmp_path, model=pretrained) == first
    assert sum(windows) == first["split"]["parts"]["test"]["windows"]
