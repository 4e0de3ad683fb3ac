"""Check which weights each adapter trains, and compare it with a formula or scikit-learn."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import omni_fm
from builders import SMALL_TRAIN
from omni_fm.authoring.network_checks import StandInEncoder
from omni_fm.extension import Batch, WindowShape
from omni_fm_adapters import GradientOptions
from omni_fm_adapters.gradient import CrossEntropy, LastLayer
from omni_fm_epint import EpiNTOptions
from omni_fm_epint.encoder import EpiNT

pytestmark = pytest.mark.usefixtures("no_run_pages")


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
    LastLayer(GradientOptions()).build(encoder, 2).train()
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
    predicted = pd.read_parquet(tmp_path / "predictions.parquet").filter(regex="^p_")
    np.testing.assert_allclose(predicted, pipeline.predict_proba(embeddings[test]), atol=2e-3)


def test_the_probe_embeds_once(tmp_path, shards, pretrained, monkeypatch):
    first = omni_fm.finetune("simulated-state", shards, tmp_path, model=pretrained)
    (tmp_path / "results.json").unlink()
    shutil.rmtree(tmp_path / "model")
    windows, embed = [], EpiNT.embed
    monkeypatch.setattr(EpiNT, "embed", lambda *a: windows.append(len(a[1])) or embed(*a))
    assert omni_fm.finetune("simulated-state", shards, tmp_path, model=pretrained) == first
    assert not windows


def tuned(folder, shards, pretrained, **settings):
    overrides = SMALL_TRAIN | {"baselines": []}
    overrides |= {key.replace("__", "."): value for key, value in settings.items()}
    results = omni_fm.finetune(
        "simulated-state", shards, folder, model=pretrained, overrides=overrides
    )
    return results, load_file(folder / "model" / "model.safetensors")


def test_lora_changes_the_chosen_matrices_by_a_low_rank(tmp_path, shards, pretrained):
    settings = {"adapter": "lora", "adapter__rank": 2, "adapter__modules": "*.qkv"}
    _, after = tuned(tmp_path, shards, pretrained, **settings)
    before = load_file(pretrained / "model.safetensors")
    changes = {key: after[key] - before[key] for key in after if key.startswith("encoder.")}
    ranks = {
        key: int(torch.linalg.matrix_rank(change, atol=1e-6))
        for key, change in changes.items()
        if change.any()
    }
    assert ranks == {f"encoder.transformer.{n}.attention.qkv.weight": 2 for n in range(2)}


def test_scratch_keeps_neither_the_weights_nor_their_training_subjects(
    tmp_path, shards, pretrained
):
    results, after = tuned(
        tmp_path,
        shards,
        pretrained,
        adapter="scratch",
        train__steps=0,
        seed=1,
        data__split="k-fold",
        data__fold=1,
    )
    key = "encoder.embedding.projection.weight"
    assert (after[key] - load_file(pretrained / "model.safetensors")[key]).abs().max() > 0.05
    assert not results["leakage"]
    history = omni_fm.inspect(tmp_path / "model")["history"]
    assert [entry["stage"] for entry in history] == ["fine-tuning"]


def test_layer_decay_scales_each_layers_first_step(tmp_path, shards, pretrained):
    """Adam's first step is as large as its learning rate."""
    first = {
        "train__steps": 1,
        "train__warmup_steps": 1,
        "train__lr": 0.01,
        "train__weight_decay": 0,
    }
    _, after = tuned(
        tmp_path, shards, pretrained, adapter="full", adapter__layer_decay=0.5, **first
    )
    before = load_file(pretrained / "model.safetensors")
    keys = [
        f"encoder.{name}.weight"
        for name in ("transformer.1.expand", "transformer.0.expand", "embedding.projection")
    ]
    steps = [float((after[key] - before[key]).abs().max()) for key in keys]
    assert steps == pytest.approx([0.005, 0.0025, 0.00125], rel=0.01)


def test_the_focal_loss_with_class_weights_follows_its_formula():
    logits = (
        torch.tensor([[0.8, 0.2], [0.4, 0.6], [1.0, 0.0]]).log().clamp(min=-99).requires_grad_()
    )
    batch = Batch(logits, None, None, torch.tensor([0, 1, 0]))

    def classifier(signals, sfreq):
        return signals

    classifier.encoder = StandInEncoder()
    loss = CrossEntropy(classifier, GradientOptions(focal_gamma=0.5), torch.tensor([1, 3]))(batch)
    expected = -(0.2**0.5 * np.log(0.8) + 3 * 0.4**0.5 * np.log(0.6)) / 3
    assert loss.value.item() == pytest.approx(expected)
    assert torch.autograd.grad(loss.value, logits)[0].isfinite().all()


@pytest.mark.parametrize("adapter", ["linear-probe", "svm", "last-layer"])
def test_a_heavier_class_is_predicted_more_often(tmp_path, shards, pretrained, adapter):
    common = {"adapter": adapter, "train__lr": 0.02, "data__balanced": False, "data__validation": 0}
    weights = {
        "plain": {},
        "heavy": {"adapter__class_weights": {"seizure": 20}},
        "even": {"adapter__balance_loss": True},
    }
    n_predicted_seizures = {}
    for name, settings in weights.items():
        results, _ = tuned(tmp_path / name, shards, pretrained, **common, **settings)
        n_predicted_seizures[name] = np.sum(results["confusion"], axis=0)[2]
    assert n_predicted_seizures["plain"] < min(
        n_predicted_seizures["even"], n_predicted_seizures["heavy"]
    )


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_the_svm_predicts_as_one_on_the_exact_kernel_does(tmp_path, shards, pretrained, kernel):
    task = {"task.name": "column", "task.column": "soz", "data.validation": 0, "baselines": []}
    task |= {"adapter.name": "svm", "adapter.kernel": kernel, "adapter.c": 2}
    omni_fm.finetune("custom", shards, tmp_path, model=pretrained, overrides=task)
    opened = omni_fm.open_shards(shards)
    facts = opened.index.merge(opened.channels[["recording", "channel", "soz"]])
    test = facts["subject"].isin(["sub-scalp03", "sub-scalp06", "sub-ieeg03"]).to_numpy()
    x = omni_fm.embed(pretrained, shards)["embeddings"].astype(float)
    x = StandardScaler().fit(x[~test]).transform(x)
    if kernel == "rbf":
        values, vectors = np.linalg.eigh(rbf_kernel(x[~test]))
        x = rbf_kernel(x, x[~test]) @ vectors / np.sqrt(values)
    machine = LinearSVC(C=2, class_weight="balanced").fit(x[~test], facts["soz"][~test])
    predicted = logit(pd.read_parquet(tmp_path / "predictions.parquet")["p_1"].astype(float))
    margins = machine.decision_function(x[test])
    np.testing.assert_allclose(
        predicted / predicted.std(ddof=0), margins / margins.std(), atol=0.03
    )


def test_lora_reaches_the_queries_keys_and_values_of_torchs_attention(tmp_path, shards):
    omni_fm.pretrain("mae-eeg-tiny", shards, tmp_path / "P", overrides={"train.steps": 0})
    after = tuned(tmp_path / "F", shards, tmp_path / "P/model", adapter="lora", adapter__rank=2)[1]
    before = load_file(tmp_path / "P/model/model.safetensors")
    changes = [after[key] - before[key] for key in after if key.endswith("in_proj_weight")]
    assert [np.linalg.matrix_rank(np.asarray(change), 1e-6) for change in changes] == [2, 2, 2]
