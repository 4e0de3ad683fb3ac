"""``adapter.augment`` changes the training windows alone, or is refused."""

import pytest
import torch
import yaml

import omni_fm
from builders import SMALL_TRAIN, logged
from jobs import run_one
from omni_fm.extension import Augmentation, Batch, Classifier, EncoderOptions, WindowShape
from omni_fm_adapters import GradientOptions
from omni_fm_adapters.gradient import CrossEntropy
from omni_fm_ied.features import FeatureEncoder

pytestmark = pytest.mark.usefixtures("no_run_pages")

# The learning rate is too low to move a weight, so only the windows can change a run's losses.
STILL = SMALL_TRAIN | {"train.steps": 4, "train.lr": 1e-20, "baselines": []}


@pytest.mark.parametrize("adapter", ["last-layer", "lora"])
def test_training_is_augmented_and_validation_is_not(tmp_path, shards, pretrained, adapter):
    for name, more in {"plain": {}, "augmented": {"adapter.augment": True}}.items():
        overrides = STILL | {"adapter.name": adapter} | more
        run_one(shards, tmp_path / name, overrides, start_from=pretrained)
    plain, augmented = tmp_path / "plain", tmp_path / "augmented"
    assert all(loss != logged(plain)[step] for step, loss in logged(augmented).items())
    assert logged(augmented, "validation.jsonl") == logged(plain, "validation.jsonl")


@pytest.mark.parametrize("adapter", ["linear-probe", "svm", "msa"])
def test_an_adapter_that_cannot_augment_refuses_the_key(tmp_path, shards, pretrained, adapter):
    overrides = [f"adapter.name={adapter}", "adapter.augment=true"]
    with pytest.raises(omni_fm.InputError, match=r"adapter\.augment"):
        omni_fm.finetune("simulated-state", shards, tmp_path, model=pretrained, overrides=overrides)


def test_a_run_from_before_the_keys_augment_and_ignore_resumes(tmp_path, shards, pretrained):
    overrides = SMALL_TRAIN | {"adapter.name": "full", "baselines": []}
    run_one(shards, tmp_path, overrides, stop_after=4, start_from=pretrained)
    recipe = yaml.safe_load((tmp_path / "recipe.yaml").read_text())
    del recipe["adapter"]["augment"], recipe["task"]["ignore"]
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    run_one(shards, tmp_path, overrides, start_from=pretrained)
    assert list(logged(tmp_path)) == [1, 2, 3, 4, 5, 6, 7, 8]


def test_an_encoder_with_context_gets_its_statistics_unfiltered():
    encoder = FeatureEncoder(EncoderOptions(), WindowShape(1, 250, 1000))
    seen = []
    encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    torch.manual_seed(0)
    signals = torch.randn(4, 2, 250).abs()
    batch = Batch(signals, torch.full([4], 1000.0), torch.arange(4) << 32, torch.arange(4) % 2)
    options = GradientOptions(augment=Augmentation(gain=0, flip=0))
    CrossEntropy(Classifier(encoder, 2), options, torch.ones(2))(batch)
    assert seen[0][:, 1].equal(signals[:, 1])
    assert not seen[0][:, 0].allclose(signals[:, 0], atol=0.01)
