"""What holds for every encoder and every objective in the registry."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn import functional

import omni_fm
from builders import logged, sharded
from omni_fm.extension import Batch, Classifier, WindowShape, registry
from omni_fm.extension.options import Choice
from omni_fm.models.config import ModelConfig
from omni_fm.models.model import build_encoder, build_network, save_model
from omni_fm.recipes import layers


def names(kind):
    return [plugin["name"] for plugin in omni_fm.list_plugins() if plugin["kind"] == kind]


TINY_RECIPES = [name for name in layers.shipped("recipes/pretrain") if name.endswith("-tiny")]
SAMPLES, SFREQ = 1024, 256.0
# `ied-features` has no weights to train, and test_ied.py checks it.
NETWORKS = [name for name in names("encoder") if name != "ied-features"]
every_encoder = pytest.mark.parametrize("name", NETWORKS)
every_recipe = pytest.mark.parametrize("recipe", TINY_RECIPES)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def config_for(name, channels=1, **options):
    preset = "paper" if name == "braindecode" else "tiny"
    return ModelConfig(
        encoder=registry.resolve("encoder", Choice(name=name, preset=preset, **options), "test"),
        shape={"channels": channels, "samples": SAMPLES, "sfreq": SFREQ},
        preprocessing=[{"modality": "scalp", "sfreq": SFREQ, "window": 4, "stride": 4}],
        adapter="full",
        classes=["a", "b"],
    )


def windows(count, channels=1):
    signals = torch.randn(count, channels, SAMPLES)
    return 20 * signals + 2 * signals.cumsum(-1), torch.full([count], SFREQ)


def without_gradient(network):
    trained = ((key, p) for key, p in network.named_parameters() if p.requires_grad)
    return [key for key, p in trained if p.grad is None or not p.grad.isfinite().all()]


@every_encoder
@pytest.mark.parametrize("channels", [1, 3])
def test_shapes_layers_and_gradients(name, channels):
    encoder = build_encoder(config_for(name, channels))
    encoder.needs.check(channels, SAMPLES, SFREQ)
    tokens, embedding = encoder(*windows(2, encoder.needs.channels))
    assert (tokens.ndim, len(tokens)) == (3, 2)
    assert encoder.dim in (tokens.shape[2], tokens[0].numel())
    assert embedding.shape == (2, encoder.dim)
    listed = [id(p) for layer in encoder.layers() for p in layer.parameters()]
    assert sorted(listed) == sorted(map(id, encoder.parameters()))
    assert all(list(layer.parameters()) for layer in encoder.layers())

    Classifier(encoder, 2)(*windows(4, channels))[:, 0].sum().backward()
    assert without_gradient(encoder) == []
    for layer in encoder.layers():
        assert any(p.grad.abs().sum() > 0 for p in layer.parameters() if p.requires_grad)


@every_encoder
def test_a_windows_embedding_depends_on_that_window_alone_and_not_on_its_offset(name):
    encoder, (signals, sfreq) = build_encoder(config_for(name)).eval(), windows(5)
    with torch.inference_mode():
        together = encoder.embed(signals, sfreq)
        alone = torch.cat([encoder.embed(one[None] + 500, sfreq[:1]) for one in signals])
    assert (together - alone).abs().max() < 0.02 * (together - together.mean(dim=0)).abs().max()


@every_encoder
def test_it_overfits_a_small_batch(name):
    classifier, (signals, sfreq) = (
        Classifier(build_encoder(config_for(name, dropout=0)), 2),
        windows(8),
    )
    optimizer, targets = torch.optim.Adam(classifier.parameters(), 2e-3), torch.arange(8) % 2
    for _ in range(500):
        loss = functional.cross_entropy(classifier(signals, sfreq), targets)
        if loss < 0.15:
            break
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert loss < 0.15


@every_encoder
def test_bf16_is_near_fp32_and_flat_windows_stay_finite(name):
    encoder, (signals, sfreq) = build_encoder(config_for(name)).eval(), windows(3)
    signals[1], signals[2] = 0, 250
    exact = encoder.embed(signals, sfreq)
    with torch.autocast("cpu", torch.bfloat16):
        rounded = encoder.embed(signals, sfreq).float()
        encoder.train().embed(signals[1:], sfreq[1:]).float().square().mean().backward()
    assert torch.stack([exact, rounded]).isfinite().all()
    assert (rounded[0] - exact[0]).norm() < 0.05 * exact[0].norm()
    assert without_gradient(encoder) == []


@pytest.mark.parametrize(
    ("name", "options"), [("timeconv-cnn", {}), ("pyhfo-resnet", {"times": 16})]
)
def test_a_resnet_whose_maps_narrow_to_one_column_has_true_gradients_in_bf16(name, options):
    encoder, batch, found = build_encoder(config_for(name, **options)), windows(4), []
    for rounded in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled=rounded):
            loss = encoder.embed(*batch).square().sum()
        found.append(torch.autograd.grad(loss, list(encoder.parameters())))
    torch.testing.assert_close(*found)


@every_encoder
@pytest.mark.parametrize("adapter", ["last-layer", "lora"])
def test_a_fitted_model_is_loaded_as_it_was_saved(name, adapter, tmp_path):
    config = config_for(name).model_copy(update={"adapter": Choice(name=adapter)})
    classifier, (signals, sfreq) = build_network(config), windows(4)
    first = classifier.encoder.layers()[0]
    before = {key: value.clone() for key, value in first.state_dict().items()}

    def optimise(objective):
        objective.train()(
            Batch(signals, sfreq, torch.arange(4), torch.arange(4) % 2)
        ).value.backward()
        assert without_gradient(objective) == []
        torch.optim.SGD(objective.parameters(), 0.01).step()

    fitting = SimpleNamespace(classes=config.classes, balanced=True, optimise=optimise)
    registry.build("adapter", config.adapter).fit(classifier, fitting)
    if adapter == "last-layer":
        torch.testing.assert_close(first.state_dict(), before, atol=0, rtol=0)
    save_model(tmp_path, config, classifier, {})
    expected = classifier.eval()(signals, sfreq).softmax(dim=-1).detach()
    found = omni_fm.load_model(tmp_path).predict_proba(signals.numpy(), SFREQ)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def objective_of(recipe):
    values = layers.load("recipes/pretrain", recipe)
    encoder = registry.build("encoder", Choice(**values["model"]), WindowShape(1, SAMPLES, SFREQ))
    return registry.build("objective", Choice(**values["objective"]), encoder)


def test_every_objective_has_a_tiny_recipe_and_each_of_those_a_full_one():
    used = {layers.load("recipes/pretrain", name)["objective"]["name"] for name in TINY_RECIPES}
    assert used == set(names("objective"))
    for name in TINY_RECIPES:
        tiny, base = (layers.load("recipes/pretrain", n) for n in (name, name[:-4] + "base"))
        assert [tiny[key]["name"] for key in ("model", "objective")] == [
            base[key]["name"] for key in ("model", "objective")
        ]


@every_recipe
def test_an_objective_reaches_every_parameter_in_bf16_and_with_flat_windows(recipe):
    objective, (signals, sfreq) = objective_of(recipe), windows(3)
    signals[1], signals[2, :, :-10] = 0, 0
    with torch.autocast("cpu", torch.bfloat16):
        loss = objective(Batch(signals, sfreq, torch.arange(3))).value
    loss.backward()
    assert loss.isfinite()
    assert without_gradient(objective) == []


@every_recipe
def test_a_batchs_loss_is_the_mean_of_its_parts(recipe):
    objective, batch = objective_of(recipe).eval(), Batch(*windows(4), torch.arange(4) << 32)
    halves = [objective(batch.part(number, 2)).value for number in range(2)]
    torch.testing.assert_close(objective(batch).value, sum(halves) / 2)


@pytest.fixture(scope="module")
def bonn(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("bonn") / "shards"
    sharded(data / "bonn", out, spec="bonn", window=1, stride=1)
    return out


@pytest.mark.slow
@every_recipe
def test_an_objective_lowers_its_validation_loss_on_real_data(recipe, bonn, tmp_path):
    overrides = {"model.patch": 16, "model.width": 32, "model.feedforward": 64}
    if recipe == "vae-tiny":  # it has no patches
        overrides = {"model.width": 4}
    if recipe == "omni-tiny":
        del overrides["model.patch"]
    overrides |= {"train.steps": 150, "train.batch_size": 32, "train.warmup_steps": 20}
    overrides |= {"train.lr": 3e-3, "train.validate_every": 10, "train.validation_windows": 256}
    omni_fm.pretrain(recipe, bonn, tmp_path, overrides=overrides | {"train.precision": "fp32"})
    losses = logged(tmp_path, "validation.jsonl")
    assert losses[150] < 0.97 * losses[10]


def test_the_docs_table_gives_every_encoders_size():
    table = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    rows = re.findall(
        r"^\| `([\w-]+)` \|.*\| ([\d,]+) × ([\d,]+) Hz \| ([\d,]+) \| ([\d,]+) \|$", table, re.M
    )
    assert {row[0] for row in rows} == set(NETWORKS) - {"braindecode"}
    for name, *numbers in rows:
        samples, sfreq, *sizes = (int(number.replace(",", "")) for number in numbers)
        for preset, size in zip(("paper", "tiny"), sizes, strict=True):
            with torch.device("meta" if size > 10**7 else "cpu"):
                shape = WindowShape(1, samples, sfreq)
                encoder = registry.build("encoder", Choice(name=name, preset=preset), shape)
            assert sum(p.numel() for p in encoder.parameters()) == size, (name, preset)
