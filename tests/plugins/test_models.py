"""Check what defines each model in its paper, against another library or a formula."""

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import omni_fm
from builders import SMALL_TRAIN, logged
from omni_fm import InputError
from omni_fm.extension import Batch, WindowShape, registry
from omni_fm.extension.options import Choice

SHAPE = WindowShape(1, 1024, 256.0)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def braindecode():
    with warnings.catch_warnings(action="ignore"):
        from braindecode import models
    return models


def encoder_of(name, shape=SHAPE, preset="tiny", **options):
    preset = "base" if name == "braindecode" else preset
    return registry.build("encoder", Choice(name=name, preset=preset, **options), shape).eval()


def centred(count, shape=SHAPE):
    signals = torch.randn(count, shape.channels, shape.samples)
    return signals - signals.mean(dim=-1, keepdim=True), torch.full([count], shape.sfreq)


def test_eegnet_equals_braindecodes_with_the_same_weights(braindecode):
    shape = WindowShape(3, 500, 256.0)
    ours = encoder_of("eegnet", shape, "base", microvolts=1)
    with warnings.catch_warnings(action="ignore"):
        theirs = braindecode.EEGNet(n_chans=3, n_times=500, n_outputs=2).eval()
    theirs.final_layer = nn.Flatten()
    kinds = nn.Conv2d | nn.BatchNorm2d
    parts = ([m for m in network.modules() if isinstance(m, kinds)] for network in (ours, theirs))
    for our_layer, their_layer in zip(*parts, strict=True):
        for source, target in zip(their_layer.buffers(), our_layer.buffers(), strict=True):
            target.copy_(source)
        for source, target in zip(their_layer.parameters(), our_layer.parameters(), strict=True):
            target.data = source.data.uniform_(-1, 2).view_as(target)
    signals, sfreq = centred(4, shape)
    torch.testing.assert_close(ours.embed(signals, sfreq), theirs(signals), atol=1e-3, rtol=1e-4)


def test_without_braindecode_eegnet_works_and_the_rest_name_the_extra(monkeypatch):
    for module in ("braindecode", "braindecode.models", "braindecode.models.util"):
        monkeypatch.setitem(sys.modules, module, None)
    assert encoder_of("eegnet").embed(*centred(2)).shape == (2, 256)
    with pytest.raises(InputError, match=r"\[braindecode\]"):
        encoder_of("atcnet")


@pytest.mark.parametrize("network", ["ShallowFBCSPNet", "ATCNet", "SyncNet"])
def test_the_bridge_gives_what_the_original_head_gets(braindecode, tmp_path, network):
    shape = WindowShape(4, 1125, 250.0)
    original = getattr(braindecode, network)(n_chans=4, n_times=1125, sfreq=250, n_outputs=3).eval()
    torch.save(original.state_dict(), tmp_path / "weights.pt")
    encoder = encoder_of(
        "braindecode", shape, network=network, weights=str(tmp_path / "weights.pt")
    )
    assert encoder.load_pretrained() == str(tmp_path / "weights.pt")
    head_inputs = []
    heads = original.final_layer
    for head in heads if isinstance(heads, nn.ModuleList) else [heads]:
        head.register_forward_pre_hook(lambda _, inputs: head_inputs.append(inputs[0].flatten(1)))
    signals, sfreq = centred(2, shape)
    original(signals)
    torch.testing.assert_close(
        encoder.embed(signals, sfreq), torch.cat(head_inputs, dim=1), atol=1e-4, rtol=1e-4
    )

    first, *rest = original.state_dict().items()
    torch.save(dict(rest), tmp_path / "weights.pt")
    with pytest.raises(InputError, match=f"nothing was loaded. Keys missing: {first[0]}"):
        encoder.load_pretrained()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "EEGnet"}, "Did you mean EEGNet"),
        ({"arguments": {"kernel_sise": 3}}, "Did you mean kernel_size"),
        ({"arguments": {"kernel_size": "../x.pt"}}, "no path"),
        ({"network": "CBraMod"}, "CBraMod cannot take windows of 1 channel"),
        ({"channel_names": ["Cz", "Pz"]}, "each of 1 channel"),
    ],
)
def test_the_bridge_says_what_is_wrong(options, message):
    with pytest.raises(InputError, match=message):
        encoder_of("braindecode", **options)


@pytest.mark.parametrize("network", ["DGCNN", "Labram"])
def test_the_bridge_gives_channel_positions_to_the_models_that_need_them(network):
    shape, options = WindowShape(4, 400, 200.0), {"network": network, "dropout": 0.1}
    with pytest.raises(InputError, match=r"model\.channel_names"):
        encoder_of("braindecode", shape, **options)
    encoder = encoder_of("braindecode", shape, channel_names="C3,C4,fz,Pz", **options)
    assert encoder.embed(*centred(2, shape)).shape == (2, encoder.dim)


@pytest.mark.parametrize("fused", [True, False])
def test_clap_from_a_folder_equals_transformers_own_model_and_features(tmp_path, fused):
    from transformers import ClapConfig, ClapFeatureExtractor, ClapModel

    audio = {
        "patch_embeds_hidden_size": 8,
        "hidden_size": 16,
        "depths": [2, 1],
        "num_attention_heads": [1, 2],
    }
    text = {
        "vocab_size": 9,
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 8,
    }
    original = ClapModel(
        ClapConfig(text_config=text, audio_config=audio | {"enable_fusion": fused})
    ).eval()
    original.save_pretrained(tmp_path)
    shape, mel = WindowShape(1, 60_000, 1000.0), "htk" if fused else "slaney"
    options = {"weights": str(tmp_path), "depths": [2, 1], "image": 256, "microvolts": 1}
    encoder = encoder_of("clap", shape, mel=mel, **options)
    encoder.load_pretrained()
    signals, sfreq = centred(1, shape)
    extractor = ClapFeatureExtractor(
        64, 1000, 100, 60, frequency_max=500, truncation="fusion" if fused else "rand_trunc"
    )
    features = extractor(signals[0, 0].numpy(), sampling_rate=1000, return_tensors="pt")[
        "input_features"
    ]
    expected = original.audio_model(features.float(), torch.tensor([[False]])).pooler_output
    torch.testing.assert_close(encoder.embed(signals, sfreq), expected, atol=1e-4, rtol=0)

    with pytest.raises(InputError, match=f"model.mel={mel}"):
        encoder_of("clap", shape, mel="slaney" if fused else "htk", **options).load_pretrained()
    with pytest.raises(InputError, match=r"another shape.*Set model\.width"):
        encoder_of("clap", shape, mel=mel, width=16, **options).load_pretrained()


def test_outside_weights_come_from_the_hubs_cache_and_are_not_needed_again(
    shards, tmp_path, monkeypatch
):
    from huggingface_hub import constants

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    overrides = {
        "model": {"name": "clap", "preset": "tiny", "mel": "slaney", "weights": "lab/ears"}
    }
    overrides |= {"baselines": [], "data.modality": "scalp", "adapter": "linear-probe"}
    with pytest.raises(InputError, match="cannot be downloaded from the Hugging Face Hub"):
        omni_fm.finetune("simulated-state", shards, tmp_path / "F", overrides=overrides)

    repository = tmp_path / "hub" / "models--lab--ears"
    tower = encoder_of("clap").tower.state_dict()
    snapshot = repository / "snapshots" / ("0" * 40)
    snapshot.mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("0" * 40)
    save_file(
        {f"audio_encoder.{k}": v.contiguous() for k, v in tower.items()},
        snapshot / "model.safetensors",
    )
    results = omni_fm.finetune("simulated-state", shards, tmp_path / "F", overrides=overrides)
    assert any("from the weights lab/ears" in note for note in results["notes"])
    (snapshot / "model.safetensors").unlink()
    loaded = omni_fm.load_model(tmp_path / "F").network.encoder.tower.state_dict()
    torch.testing.assert_close(loaded, tower)


def test_an_encoder_built_for_one_sfreq_refuses_a_second(shards, tmp_path):
    overrides = {"model": {"name": "pyhfo-resnet", "preset": "tiny"}}
    with pytest.raises(InputError, match="works at one sampling rate, 256 Hz"):
        omni_fm.finetune("simulated-state", shards, tmp_path, overrides=overrides)


def test_the_resnets_are_resnet_18_on_the_papers_images():
    import timm

    for name, samples, maps, image in [
        ("pyhfo-resnet", 2000, 1, (224, 224)),
        ("timeconv-cnn", 60_000, 32, (224, 240)),
    ]:
        shape, seen = WindowShape(1, samples, 1000.0), []
        encoder = encoder_of(name, shape, "base")
        resnet = nn.Sequential(*encoder.layers()[-5:])
        resnet[0].register_forward_pre_hook(lambda _, inputs, seen=seen: seen.append(inputs[0]))
        with torch.inference_mode():
            encoder.embed(*centred(1, shape))
        assert seen[0].shape == (1, maps, *image)
        reference = timm.create_model("resnet18", in_chans=maps, num_classes=0)
        assert [p.shape for p in resnet.parameters()] == [p.shape for p in reference.parameters()]
        assert maps > 1 or (seen[0].min(), seen[0].max()) == (0, 1)


@pytest.mark.parametrize("name", ["lstm-attention", "timesnet", "patchtst"])
def test_a_model_of_events_sees_the_middle_570_ms_and_says_so(name):
    shape = WindowShape(1, 2000, 1000.0)
    options = {"crop": 0.57, "patch": 10, "class_token": True} if name == "patchtst" else {}
    encoder = encoder_of(name, shape, **options)
    signals, sfreq = centred(1, shape)
    before = encoder.embed(signals, sfreq)
    is_unchanged = []
    for sample in (714, 715, 1284, 1285):
        changed = signals.index_fill(2, torch.tensor([sample]), 30)
        is_unchanged.append(torch.equal(encoder.embed(changed, sfreq), before))
    assert is_unchanged == [True, False, False, True]
    assert "middle 0.57 s" in encoder.notes[0]


def test_a_timesnet_block_equals_its_definition():
    block = encoder_of("timesnet", kernels=3).blocks[1]
    x = (
        torch.randn(2, 50, 8)
        + 3 * torch.sin(torch.arange(50) * torch.tensor([[0.63], [0.88]]))[..., None]
    )

    def inception(layer, image):
        return (
            sum(
                nn.functional.conv2d(image, c.weight, c.bias, padding=k)
                for k, c in enumerate(layer.scales)
            )
            / 3
        )

    for window, output in zip(x, block(x), strict=True):
        amplitudes = torch.fft.rfft(window, dim=0).abs().mean(dim=1)
        bins, total = amplitudes[1:].argsort(descending=True)[:2] + 1, window
        for period, weight in zip((50 // bins).tolist(), amplitudes[bins].softmax(0), strict=True):
            image = nn.functional.pad(window.T, (0, -50 % period)).view(8, -1, period)
            image = inception(block.contract, nn.functional.gelu(inception(block.expand, image)))
            total = total + weight * image.flatten(1)[:, :50].T
        torch.testing.assert_close(output, block.norm(total), atol=1e-4, rtol=0)


@pytest.mark.parametrize("frozen", [False, True])
def test_csp_finds_the_direction_in_which_the_classes_differ(frozen):
    random, targets = np.random.default_rng(0), np.arange(60) % 2
    mixing, sources = random.normal(size=(4, 4)), random.normal(size=(60, 4, 256))
    sources[targets == 0, 0] *= 2
    sources[targets == 1, 1] *= 2
    encoder = encoder_of("cspnet", WindowShape(4, 256, 256.0), frozen=frozen)
    encoder.initialise(
        SimpleNamespace(targets=targets, read=lambda positions: (mixing @ sources[positions], None))
    )
    unmixed = abs(encoder.csp.weight.detach()[:2, :, 0].numpy() @ mixing)
    np.testing.assert_allclose(unmixed / unmixed.max(1, keepdims=True), np.eye(4)[:2], atol=0.1)
    assert encoder.csp.weight.requires_grad != frozen


def test_vq_mtms_codes_do_not_change_with_a_circular_shift():
    objective = registry.build("objective", Choice(name="aligned-vq"), encoder_of("vq-mtm"))
    patches = torch.randn(40, 256)
    codes = objective.quantize(patches)
    assert torch.equal(objective.quantize(patches.roll(37, dims=1)), codes)
    assert len(codes.unique()) > 30


def test_brants_frequency_encoding_follows_each_windows_sfreq():
    from omni_fm_models.brant import band_weights

    wave = torch.sin(2 * torch.pi * 10 * torch.arange(256) / 256).expand(2, 1, 1, 256)
    weights = band_weights(wave, torch.tensor([256.0, 1024.0]))
    assert weights.argmax(dim=-1).flatten().tolist() == [1, 3]  # 8 to 13 Hz, and 30 to 50 Hz


def test_brant_lets_channels_attend_to_each_other():
    shape = WindowShape(3, 1024, 256.0)
    encoder = encoder_of("brant", shape)
    signals, sfreq = centred(1, shape)
    changed = torch.cat([signals[:, :2], torch.randn(1, 1, 1024)], dim=1)
    first, second = (encoder(x, sfreq).tokens[:, :4] for x in (signals, changed))
    assert (first - second).abs().max() > 0.01


@pytest.mark.parametrize(
    ("name", "objective", "head"),
    [
        ("mae-eeg", "mae", "decoder"),
        ("brant", "masked-patches", "head"),
        ("moment", "masked-patches", "head"),
        ("patchtst", "masked-patches", "head"),
        ("vq-mtm", "aligned-vq", "predictor"),
    ],
)
def test_no_masked_patch_reaches_the_prediction(name, objective, head):
    network = registry.build(
        "objective", Choice(name=objective, mask_ratio=0.5), encoder_of(name, patch=128)
    ).eval()
    predictions = []
    signals, sfreq = centred(3)
    getattr(network, head).register_forward_hook(lambda _, __, output: predictions.append(output))
    batch = Batch(signals, sfreq, torch.arange(3))
    hidden = torch.zeros(3, 8, dtype=torch.bool).scatter(1, batch.masked(8, 0.5), True)[..., None]
    patches = signals.view(3, 8, 128)
    # Sorting a patch changes its shape and its spectrum, and keeps the window's mean and SD.
    for where in (hidden & False, hidden, ~hidden):
        changed = torch.where(where, patches.sort(dim=-1).values, patches).view_as(signals)
        loss = network(Batch(changed, sfreq, batch.seeds)).value
    torch.testing.assert_close(predictions[1], predictions[0], atol=1e-4, rtol=0)
    assert (predictions[2] - predictions[0]).abs().max() > 0.01
    if name in ("mae-eeg", "brant", "patchtst"):
        errors = (
            predictions[2].view_as(patches)
            - nn.functional.layer_norm(changed, [1024]).view_as(patches)
        ) ** 2
        torch.testing.assert_close(loss, errors[hidden[..., 0]].mean())


def test_an_objective_names_the_encoders_that_it_trains():
    for objective in ("mae", "masked-patches", "aligned-vq", "masked-vq"):
        with pytest.raises(InputError, match=r"Set model\.name"):
            registry.build("objective", Choice(name=objective), encoder_of("eegnet"))


def test_activation_checkpointing_leaves_batch_norms_statistics_alone(shards, tmp_path):
    overrides = SMALL_TRAIN | {"model.width": 16, "model.layers": 1}
    for flag in (False, True):
        more = {"train.activation_checkpointing": flag}
        omni_fm.pretrain("patchtst-tiny", shards, tmp_path / str(flag), overrides=overrides | more)
    plain, recomputed = (logged(tmp_path / flag, "validation.jsonl") for flag in ("False", "True"))
    assert recomputed == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize(("classes", "hidden"), [(2, 0), (3, 0), (3, 8)])
def test_features_mlp_equals_scikit_learn_after_saving(classes, hidden):
    from sklearn.neural_network import MLPClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    targets = np.arange(90) % classes
    scales = [1, 10, 100, 1]
    features = (np.random.default_rng(0).normal(size=(90, 4)) + targets[:, None]) * scales + 5
    examples = SimpleNamespace(targets=targets, map=lambda _: features)
    fitted, loaded = (
        registry.build("baseline", Choice(name="features-mlp", hidden=hidden, penalty=2))
        for _ in range(2)
    )
    fitted.fit(SimpleNamespace(train=examples, seed=1, balanced=False))
    loaded.loads(fitted.dumps())
    hidden_layer_sizes = [hidden] if hidden else []
    network = MLPClassifier(
        hidden_layer_sizes, solver="lbfgs", alpha=2, max_iter=1000, random_state=1
    )
    expected = (
        make_pipeline(StandardScaler(), network).fit(features, targets).predict_proba(features)
    )
    np.testing.assert_allclose(loaded.predict_proba(examples), expected, atol=1e-3)
