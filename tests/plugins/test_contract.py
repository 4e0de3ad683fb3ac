"""What holds for every plugin in the registry."""

import re
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import SkipTest

import numpy as np
import pytest
import torch

import omni_fm
from builders import logged, sharded
from omni_fm.authoring.network_checks import require_gradients
from omni_fm.extension import Batch, WindowShape, registry
from omni_fm.extension.options import Choice
from omni_fm.models.config import ModelConfig
from omni_fm.models.folder import save_model
from omni_fm.models.network import build_encoder, build_network
from omni_fm.recipes import layers


def names(kind):
    return [plugin["name"] for plugin in omni_fm.list_plugins() if plugin["kind"] == kind]


TINY_RECIPES = [
    name for name in layers.shipped_names("recipes/pretrain") if name.endswith(("-tiny", "-small"))
]
SAMPLES, SFREQ = 1024, 256.0
# `ied-features` has no weights to train, and test_ied.py checks it.
NETWORKS = [name for name in names("encoder") if name != "ied-features"]
NOT_RUN = {
    "adapter within: fits": "target's labels",
    "adapter ss2ld: fits": "needs the encoder hfo-vae",
    "baseline ied-threshold: gives": "needs 550 Hz",
    "baseline ied-threshold: is saved": "needs 550 Hz",
    "encoder ied-features: lists its layers": "no weights",
    "encoder ied-features: trains": "no weights",
    "encoder ied-features: overfits": "no weights",
}
every_encoder = pytest.mark.parametrize("name", NETWORKS)
every_recipe = pytest.mark.parametrize("recipe", TINY_RECIPES)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def config_for(name, **options):
    preset = "base" if name == "braindecode" else "tiny"
    return ModelConfig(
        encoder=registry.resolve("encoder", Choice(name=name, preset=preset, **options), "test"),
        shape={"channels": 1, "samples": SAMPLES, "sfreq": SFREQ},
        preprocessing=[{"modality": "scalp", "sfreq": SFREQ, "window": 4, "stride": 4}],
        adapter="full",
        classes=["a", "b"],
    )


def windows(count):
    signals = torch.randn(count, 1, SAMPLES)
    return 20 * signals + 2 * signals.cumsum(-1), torch.full([count], SFREQ)


def contract_checks():
    """A source that knows one corpus cannot read the simulated one, and has tests of its own."""
    kinds = ("package", "encoder", "objective", "adapter", "baseline", "detector")
    checks = [check for check in omni_fm.plugin_checks("omni-fm") if str(check).startswith(kinds)]
    checks += [*omni_fm.plugin_checks("bids"), *omni_fm.plugin_checks("files")]
    checks += omni_fm.plugin_checks("event", overrides={"labels": "sleep"})
    checks += omni_fm.plugin_checks("column", overrides={"column": "soz"})
    for name in ("seizure-detection", "discharge-detection", "onset-zone"):
        checks += omni_fm.plugin_checks(name)
    return list({str(check): check for check in checks}.values())


@pytest.mark.parametrize("check", contract_checks(), ids=str)
def test_every_first_party_plugin_keeps_its_contract(check):
    reason = next((why for start, why in NOT_RUN.items() if str(check).startswith(start)), None)
    with pytest.raises(SkipTest, match=reason) if reason else nullcontext():
        check()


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
        require_gradients(objective)
        torch.optim.SGD(objective.parameters(), 0.01).step()

    fitting = SimpleNamespace(classes=config.classes, balanced=True, optimise=optimise)
    registry.build("adapter", config.adapter).fit(classifier, fitting)
    if adapter == "last-layer":
        torch.testing.assert_close(first.state_dict(), before, atol=0, rtol=0)
    save_model(tmp_path, config, classifier, {})
    expected = classifier.eval()(signals, sfreq).softmax(dim=-1).detach()
    found = omni_fm.load_model(tmp_path).predict_proba(signals.numpy(), SFREQ)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
@every_encoder
def test_it_is_exported_as_the_docs_say(name, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "publishing.md").read_text(encoding="utf-8")
    refused = f"`{name}`" in re.search(r"^\|.*\| No \| Yes \|$", page, re.M)[0]
    save_model(tmp_path, config_for(name), build_network(config_for(name)), {})
    assert omni_fm.export(tmp_path, tmp_path / "T", format="transformers")["difference"] < 1e-4
    with pytest.raises(omni_fm.InputError, match="Use --format") if refused else nullcontext():
        assert omni_fm.export(tmp_path, tmp_path / "m.onnx", format="onnx")["difference"] < 1e-4


def test_every_objective_has_a_tiny_recipe_and_each_of_those_a_full_one():
    used = {layers.load("recipes/pretrain", name)["objective"]["name"] for name in TINY_RECIPES}
    assert used == set(names("objective"))
    for name in TINY_RECIPES:
        base_name = name.rpartition("-")[0] + "-base"
        tiny, base = (layers.load("recipes/pretrain", n) for n in (name, base_name))
        assert [tiny[key]["name"] for key in ("model", "objective")] == [
            base[key]["name"] for key in ("model", "objective")
        ]


@pytest.fixture(scope="module")
def bonn(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("bonn") / "shards"
    sharded(data / "bonn", out, spec="bonn", window=1, stride=1)
    return out


@pytest.mark.slow
@every_recipe
def test_an_objective_lowers_its_validation_loss_on_real_data(recipe, bonn, tmp_path):
    overrides = {"model.patch": 16, "model.width": 32, "model.feedforward": 64}
    if recipe == "hfo-vae-tiny":  # it has no patches
        overrides = {"model.width": 4}
    if recipe == "omni-tiny":
        del overrides["model.patch"]
    if recipe == "omni2-small":
        overrides = {"model.width": 32}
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
        for preset, size in zip(("base", "tiny"), sizes, strict=True):
            with torch.device("meta" if size > 10**7 else "cpu"):
                shape = WindowShape(1, samples, sfreq)
                encoder = registry.build("encoder", Choice(name=name, preset=preset), shape)
            assert sum(p.numel() for p in encoder.parameters()) == size, (name, preset)
