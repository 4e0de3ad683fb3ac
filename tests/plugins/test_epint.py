import numpy as np
import pytest
import torch
from torch import nn

from omni_fm.extension import Batch, WindowShape, registry
from omni_fm.extension.options import Choice
from omni_fm.recipes import layers
from omni_fm_epint import EpiNTOptions, MaskedVQOptions
from omni_fm_epint import encoder as network
from omni_fm_epint.dropout import Dropout
from omni_fm_epint.objective import MaskedVQ
from omni_fm_epint.quantizer import Quantizer

SHAPE = WindowShape(1, 192, 256)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def small_objective(model=(), **objective):
    options = EpiNTOptions(width=16, layers=2, heads=2, patch=16, dropout=0, **dict(model))
    return MaskedVQ(MaskedVQOptions(**objective), network.EpiNT(options, SHAPE))


def batch_of(signals):
    return Batch(signals, torch.full([len(signals)], 256.0), torch.arange(len(signals)) << 32)


def test_the_base_recipe_has_the_papers_size():
    model = Choice(**layers.load("recipes/pretrain", "epint-base")["model"])
    encoder = registry.build("encoder", model, WindowShape(1, 3072, 256))
    layer = sum(p.numel() for p in nn.TransformerEncoderLayer(512, 8, 2048).parameters())
    embedding = 256 * 512 + 512 + 512 + 2  # projection, its bias, class token, instance norm
    assert sum(p.numel() for p in encoder.parameters()) == 6 * layer + embedding


def test_the_quantizer_equals_a_direct_circular_convolution_and_cosine_search():
    quantizer = Quantizer(16, MaskedVQOptions(codebooks=3, codebook_size=10))
    patches = torch.randn(40, 16)
    filters, codes = quantizer.filters.double().numpy(), quantizer.codes.double().numpy()
    direct = np.array(
        [
            [[sum(x[m] * h[(n - m) % 16] for m in range(16)) for n in range(16)] for h in filters]
            for x in patches.double().numpy()
        ]
    )
    np.testing.assert_allclose(quantizer.project(patches), direct, atol=1e-4)
    lengths = np.linalg.norm(direct, axis=-1)[..., None] * np.linalg.norm(codes, axis=-1)
    nearest = (np.einsum("nql,qkl->nqk", direct, codes) / lengths).argmax(-1)
    with torch.autocast("cpu", torch.bfloat16):
        np.testing.assert_array_equal(quantizer(patches), nearest)
    assert not list(quantizer.parameters())


def test_rotary_scores_depend_on_relative_position_only():
    q, k = (network.rotate(torch.randn(8).expand(13, 8)) for _ in range(2))
    scores = q @ k.T
    for offset in range(-12, 13):
        along = scores.diagonal(offset)
        torch.testing.assert_close(along, along[:1].expand_as(along), atol=1e-5, rtol=0)
    assert len(set(scores[0].round(decimals=3).tolist())) == 13


def test_rotary_turns_adjacent_pairs_by_the_papers_angles():
    turned = network.rotate(torch.tensor([1.0, 0, 0, 1]).repeat(4, 1))[3]
    slow = 3 * 10_000 ** (-2 / 4)
    np.testing.assert_allclose(
        turned, [np.cos(3), np.sin(3), -np.sin(slow), np.cos(slow)], atol=1e-6
    )


@pytest.mark.parametrize("positions", [13, 70])
def test_without_rotation_a_layer_equals_torchs_transformer_layer(monkeypatch, positions):
    monkeypatch.setattr(network, "rotate", lambda x: x)
    ours = network.Layer(EpiNTOptions(width=16, heads=2, dropout=0), positions)
    theirs = nn.TransformerEncoderLayer(16, 2, 64, dropout=0, batch_first=True)
    theirs.self_attn.in_proj_weight = ours.attention.qkv.weight
    theirs.self_attn.in_proj_bias = ours.attention.qkv.bias
    theirs.self_attn.out_proj, theirs.linear1 = ours.attention.output, ours.expand
    theirs.linear2 = ours.contract
    x = torch.randn(3, positions, 16)
    torch.testing.assert_close(ours(x), theirs(x), atol=1e-5, rtol=0)


def transformer_input(objective, signals):
    seen = []
    hook = objective.encoder.transformer[0].register_forward_pre_hook(
        lambda _, x: seen.append(x[0])
    )
    objective(batch_of(signals))
    hook.remove()
    return seen[0].detach()


def test_no_masked_patch_reaches_the_encoders_input():
    objective, signals = small_objective(), torch.randn(200, 1, 192)
    masked = batch_of(signals).masked(12, 0.3)
    assert masked.shape == (200, 4)
    is_masked = torch.zeros(200, 12, dtype=torch.bool).scatter(1, masked, True)
    # Reversing a patch keeps the window's mean and variance, which the instance norm uses.
    patches = signals.view(200, 12, 16)

    def reversing(where):
        changed = torch.where(where[..., None], patches.flip(-1), patches).view(200, 1, 192)
        return transformer_input(objective, changed)

    before = transformer_input(objective, signals)
    torch.testing.assert_close(reversing(is_masked), before, atol=1e-5, rtol=0)
    assert (reversing(~is_masked) - before).abs().max() > 1
    assert before[:, 1:][is_masked].std().item() == pytest.approx(0.1, rel=0.03)
    assert is_masked.float().mean(0).sub(1 / 3).abs().max() < 0.12


def test_the_loss_is_the_cross_entropy_of_masked_patches_alone():
    objective, signals = small_objective(codebooks=2, codebook_size=5), torch.randn(3, 1, 192)
    every_position = nn.Sequential(*objective.encoder.transformer)
    states = every_position(transformer_input(objective, signals))[:, 1:]
    logits = objective.predictors(objective.decoder(states)).view(3, 12, 2, 5)
    standard = (signals - signals.mean(-1, True)) / signals.std(-1, correction=0, keepdim=True)
    codes = objective.quantizer(standard.view(3, 12, 16))
    terms = [
        -logits[window, patch, book].log_softmax(0)[codes[window, patch, book]]
        for window, masked in enumerate(batch_of(signals).masked(12, 0.3))
        for patch in masked
        for book in range(2)
    ]
    torch.testing.assert_close(objective(batch_of(signals)).value, torch.stack(terms).mean())


@pytest.mark.parametrize("patches", [1, 5, 12, 80])
def test_any_whole_number_of_patches_is_taken_whatever_the_gain_and_offset(patches):
    encoder = small_objective().encoder
    signals = 30 * torch.randn(2, 1, 16 * patches)
    sfreq = torch.ones(2)
    encoded = encoder(signals, sfreq)
    assert (encoded.tokens.shape, encoded.embedding.shape) == ((2, patches, 16), (2, 16))
    torch.testing.assert_close(
        encoder.embed(7 * signals + 100, sfreq), encoded.embedding, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("mask", ["zero", "learned", "noise"])
def test_each_kind_of_mask_stands_in_the_masked_positions(mask):
    objective, signals = small_objective(mask=mask, mask_noise=0.02), torch.randn(100, 1, 192)
    masked = batch_of(signals).masked(12, 0.3)[..., None]
    mask_tokens = transformer_input(objective, signals)[:, 1:].take_along_dim(masked, dim=1)
    if mask == "noise":
        assert mask_tokens.std().item() == pytest.approx(0.02, rel=0.05)
    else:
        assert (mask_tokens == (0 if mask == "zero" else objective.mask_token)).all()


@pytest.mark.parametrize("positions", ["learned", "sinusoidal"])
def test_added_positions_replace_the_rotation(monkeypatch, positions):
    monkeypatch.setattr(network, "rotate", None)
    encoder = small_objective({"positions": positions}).encoder
    added = encoder.embedding.build_sequence(torch.zeros(1, 12, 16))[0, 3]
    if positions == "learned":
        torch.testing.assert_close(added, encoder.embedding.learned_positions[3])
        assert encoder.needs.samples == 192
    else:
        angles = 3 / 10_000 ** (np.arange(0, 16, 2) / 16)
        np.testing.assert_allclose(
            added.view(8, 2).detach().T, [np.sin(angles), np.cos(angles)], atol=1e-6
        )
    signals = torch.randn(2, 1, 192)
    swapped = signals.roll(16, dims=-1)
    assert not torch.allclose(
        *(encoder.embed(x, torch.ones(2)) for x in (signals, swapped)), atol=1e-5
    )


def test_the_l2_loss_is_the_squared_error_of_the_masked_patches():
    objective, signals = small_objective({"norm": "window"}, loss="l2"), torch.randn(3, 1, 192)
    states = nn.Sequential(*objective.encoder.transformer)(transformer_input(objective, signals))
    standard = (signals - signals.mean(-1, True)) / signals.std(-1, correction=0, keepdim=True)
    errors = (objective.decoder(states[:, 1:]) - standard.view(3, 12, 16)) ** 2
    expected = errors.take_along_dim(batch_of(signals).masked(12, 0.3)[..., None], dim=1).mean()
    torch.testing.assert_close(objective(batch_of(signals)).value, expected)


def test_the_time_domain_projection_is_a_matrix_product():
    options = MaskedVQOptions(projection="time", codebooks=2, code_length=5)
    quantizer, patches = Quantizer(16, options), torch.randn(30, 16)
    for book in range(2):
        projected = patches @ quantizer.filters[book]
        cosines = torch.cosine_similarity(projected[:, None], quantizer.codes[book], dim=-1)
        assert torch.equal(quantizer(patches)[:, book], cosines.argmax(dim=1))


def test_the_released_quantizer_uses_only_the_lowest_33_bins():
    quantizer, patches = Quantizer(256, MaskedVQOptions(code_length=64)), torch.randn(50, 256)
    tones = (20 * torch.cos(2 * torch.pi * k * torch.arange(256) / 256) for k in (33, 31))
    above, below = (quantizer(patches + tone) for tone in tones)
    assert torch.equal(above, quantizer(patches))
    assert not torch.equal(below, quantizer(patches))


@pytest.mark.parametrize(
    "options", [{"loss": "l2"}, {"mask": "learned"}, {"decoder": "none", "projection": "time"}]
)
def test_no_ablation_leaves_a_parameter_without_a_gradient(options):
    objective = small_objective({"positions": "learned", "feedforward": 24}, **options)
    objective(batch_of(torch.randn(3, 1, 192))).value.backward()
    assert all(parameter.grad is not None for parameter in objective.parameters())


@pytest.mark.parametrize("probability", [0.002, 0.1, 0.5])
def test_dropout_drops_its_exact_fraction_and_keeps_the_mean(probability):
    dropout, ones = Dropout(probability), torch.ones(20_001, 199)
    dropped = dropout(ones)
    assert (dropped == 0).float().mean().item() == pytest.approx(probability, rel=0.03, abs=0.0)
    assert dropped.mean().item() == pytest.approx(1, abs=0.001)
    assert not torch.equal(dropout(ones), dropped)
    assert torch.equal(dropout.eval()(ones), ones)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dropout_fused_with_relu_equals_the_two_in_turn_with_their_gradient(dtype):
    dropout, x = Dropout(0.3), torch.randn(50, 40, dtype=dtype, requires_grad=True)
    weights, results = torch.randn_like(x), []
    for apply in (lambda: dropout.after_relu(x.clone()), lambda: dropout(x.relu())):
        torch.manual_seed(1)
        y = apply()
        results.append((y, *torch.autograd.grad((y * weights).sum(), x)))
    torch.testing.assert_close(*results)
