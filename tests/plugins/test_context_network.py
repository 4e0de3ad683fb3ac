"""What the network of the adapter context may and may not depend on."""

import numpy as np
import pandas as pd
import pytest
import torch

from omni_fm.authoring.network_checks import StandInEncoder
from omni_fm.inference.context import stretch_probabilities
from omni_fm.signals.stretches import arrange
from omni_fm_adapters.artefacts import with_artefact
from omni_fm_adapters.context_network import ContextNetwork
from omni_fm_adapters.context_options import ContextOptions
from omni_fm_adapters.neighbourhoods import (
    WITH_ARTEFACT,
    Arranged,
    Neighbourhoods,
    count_moments,
    unpack,
)


def network(**options):
    torch.manual_seed(0)
    return ContextNetwork(StandInEncoder(), 2, ContextOptions(**options)).eval()


def probabilities(model, embeddings, onsets, channels):
    with torch.no_grad():
        states = model.describe(torch.tensor(embeddings, dtype=torch.float32)).numpy()
    return stretch_probabilities(
        model, arrange(onsets, channels, 2, 128), states, range(len(states))
    )


def grid(n_moments, n_channels, seed=0):
    onsets = np.repeat(2.0 * np.arange(n_moments), n_channels)
    channels = np.tile(np.arange(n_channels), n_moments)
    return (
        np.random.default_rng(seed).normal(size=(len(onsets), StandInEncoder().dim)),
        onsets,
        channels,
    )


def window_index(n_windows, subject="s"):
    columns = {"dataset": "a", "subject": subject, "recording": subject, "sfreq": 128.0}
    return pd.DataFrame(columns, range(n_windows))


@pytest.mark.parametrize("width", [32, None])
def test_the_order_of_channels_and_windows_does_not_matter(width):
    model, rng = network(width=width, baseline=60), np.random.default_rng(1)
    embeddings, onsets, channels = grid(90, 5)
    kept = rng.permutation(len(onsets))[:400]  # some windows are missing
    in_order = np.sort(kept)
    expected = probabilities(model, embeddings[in_order], onsets[in_order], channels[in_order])
    shuffled = probabilities(model, embeddings[kept], onsets[kept], 9 - channels[kept])
    np.testing.assert_allclose(shuffled[np.argsort(kept)], expected, atol=1e-5)


@pytest.mark.parametrize("width", [32, None])
def test_an_absent_channel_changes_nothing(width):
    model = network(width=width)
    states = model.describe(torch.randn(1, 9, 4, model.encoder.dim))
    present, onsets = torch.ones(1, 9, 4, dtype=torch.bool), 2.0 * torch.arange(9)[None]
    expected = model.classify_in_context(states[:, :, :3], present[:, :, :3], onsets, slice(None))
    present[:, :, 3] = False
    padded = model.classify_in_context(states * present[..., None], present, onsets, slice(None))
    torch.testing.assert_close(padded[:, :, :3], expected)


@pytest.mark.parametrize(
    ("options", "first", "last"), [({}, 188, 212), ({"baseline": 100}, 188, 300)]
)
def test_a_window_reaches_just_as_far_as_the_options_say(options, first, last):
    model = network(span=24, **options)
    embeddings, onsets, channels = grid(200, 2)
    changed = embeddings + 50 * ((onsets == 200) & (channels == 0))[:, None]
    before, after = (probabilities(model, e, onsets, channels) for e in (embeddings, changed))
    moved = onsets[(channels == 1) & (abs(after - before).max(axis=1) > 1e-6)]
    assert (moved.min(), moved.max()) == (first, last)


def test_nothing_is_seen_across_a_gap():
    model = network(baseline=600)
    embeddings, onsets, channels = grid(40, 3)
    is_later = onsets >= 40
    both = probabilities(model, embeddings, onsets + 3 * is_later, channels)
    alone = probabilities(model, embeddings[is_later], onsets[is_later], channels[is_later])
    np.testing.assert_allclose(both[is_later], alone, atol=1e-6)


def test_a_steady_signal_gets_one_answer_however_long_it_lasts():
    model = network(baseline=60)
    one_moment = grid(1, 3)[0]
    alone = probabilities(model, one_moment, np.zeros(3), np.arange(3))
    long = probabilities(model, np.tile(one_moment, (100, 1)), *grid(100, 3)[1:])
    np.testing.assert_allclose(long, np.tile(alone, (100, 1)), atol=1e-4)


def test_the_baseline_removes_what_a_channel_always_has():
    model = network(span=4, baseline=20, width=None)
    onsets = 2.0 * torch.arange(20)[None]
    states = (7 + 3.0 * (onsets >= 30))[..., None, None].expand(1, 20, 1, model.encoder.dim)
    summaries = model.summaries(states, torch.ones(1, 20, 1, dtype=torch.bool), onsets, slice(None))
    assert summaries[0, [0, 10, 16], 0, -1].tolist() == [0, 0, 3]


def test_a_training_example_holds_true_neighbours_from_its_own_stretch():
    _, onsets, channels = grid(120, 4)
    onsets = onsets + 1000 * (onsets >= 120)
    index = window_index(len(onsets))
    targets = np.where(channels == 3, -1, channels % 2)
    windows = Arranged(
        list(arrange(onsets, channels, 2, 128)),
        index,
        targets,
        lambda positions, _: np.stack([onsets[positions], channels[positions]], axis=1),
    )
    options = ContextOptions(span=40, baseline=2000, splice=0)
    examples = Neighbourhoods(windows, options, size=200, seed=0, is_training=True)
    values, present, offsets, labels = unpack(
        torch.from_numpy(examples.read(np.arange(200))[0]), count_moments(options)
    )
    true_offsets = values[..., 0] - values[:, :1, :1, 0]
    assert torch.equal(true_offsets[present], offsets[..., None].expand(present.shape)[present])
    assert -120 < offsets.min() < -20
    assert offsets.max() == 20
    assert labels[:, 0].tolist() == examples.targets.tolist() == (values[:, 0, 0, 1] % 2).tolist()


def test_a_subject_with_many_windows_gets_no_more_examples():
    _, onsets, channels = grid(100, 1)
    subjects = np.where(onsets < 20, "short", "long")
    windows = Arranged(
        list(arrange(onsets, channels, 2, 128)),
        window_index(100, subjects),
        np.zeros(100, int),
        lambda positions, _: onsets[positions, None],
    )
    examples = Neighbourhoods(windows, ContextOptions(), size=1000, seed=0, is_training=False)
    centres = examples.read(np.arange(1000))[0][:, 0, 0]
    assert np.mean(centres < 20) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("is_training", "shares"), [(True, [0.5, 0]), (False, [0, 0])])
def test_only_the_background_in_training_gets_artefacts(is_training, shares):
    _, onsets, channels = grid(40, 30)
    windows = Arranged(
        list(arrange(onsets, channels, 2, 128)),
        window_index(len(onsets)),
        (onsets >= 40).astype(int),
        lambda _, versions: (versions == WITH_ARTEFACT)[:, None],
    )
    options = ContextOptions(artefacts=0.5, channel_dropout=0)
    examples = Neighbourhoods(windows, options, size=800, seed=0, is_training=is_training)
    has_artefact = examples.read(np.arange(800))[0][..., 0].any(axis=1)
    measured = [has_artefact[examples.targets == target].mean() for target in (0, 1)]
    assert measured == pytest.approx(shares, rel=0.15)


def test_an_artefact_is_large_and_depends_only_on_its_window():
    signals = np.random.default_rng(0).normal(size=(200, 512)).astype(np.float32)
    added = np.array([with_artefact(signal, 128) for signal in signals]) - signals
    rms = np.sqrt(np.mean(added**2, axis=1))
    assert 40 <= rms.min() < 50
    assert 1200 < rms.max() <= 1500
    np.testing.assert_array_equal(with_artefact(signals[7], 128) - signals[7], added[7])
