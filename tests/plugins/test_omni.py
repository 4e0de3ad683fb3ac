import numpy as np
import pytest
import torch
from scipy import signal

import omni_fm
from builders import SMALL_TRAIN, tone
from omni_fm.extension import Batch, WindowShape
from omni_fm_omni import GlimpseOptions, OmniOptions
from omni_fm_omni.encoder import Omni
from omni_fm_omni.objective import Glimpse
from omni_fm_omni.spectra import FRAME_BANDS, compute_frames


def encoder(**options):
    torch.manual_seed(0)
    return Omni(OmniOptions(preset="tiny", **options), WindowShape(1, 3072, 256)).eval()


def embed(network, signals, sfreq):
    sfreqs = torch.tensor(sfreq, dtype=torch.float32).expand(len(signals))
    return network.embed(torch.tensor(signals, dtype=torch.float32)[:, None], sfreqs).detach()


def spectra(x, sfreq):
    return compute_frames(torch.tensor(x[None]), torch.tensor([float(sfreq)]))


def rhythms(seconds, sfreq, seed):
    """The same signal below 60 Hz, at any sampling rate."""
    random, time = np.random.default_rng(seed), np.arange(round(seconds * sfreq)) / sfreq
    hertz, phases = random.uniform(1, 60, (200, 1)), random.uniform(0, 7, (200, 1))
    return (40 / hertz * np.sin(2 * np.pi * hertz * time + phases)).sum(axis=0)


@pytest.mark.parametrize(("hertz", "sfreq"), [(3, 173.61), (10, 256), (50, 400), (300, 5000)])
def test_a_tone_is_in_the_band_of_its_frequency_at_any_rate(hertz, sfreq):
    centres = np.geomspace(11, 522, FRAME_BANDS) - 10
    peak_bands = spectra(tone(hertz, 4, sfreq), sfreq).spectrum[0].argmax(dim=-1)
    assert peak_bands.tolist() == [np.abs(centres - hertz).argmin()] * 7


def test_the_spectrum_is_welchs_density():
    x = np.random.default_rng(0).normal(0, 20, 120 * 2048)
    frames = spectra(x, 2048)
    density = (frames.spectrum + frames.level).exp().mean(dim=1)[0, 5:]
    np.testing.assert_allclose(density, signal.welch(x, 2048)[1][5:-5].mean(), rtol=0.2)


def test_a_brief_ripple_is_a_burst_and_a_steady_one_is_not():
    noise, ripple = np.random.default_rng(0).normal(0, 5, 1024), tone(150, 1, 1024)
    in_burst = np.arange(1024) // 64 == 7
    brief = spectra(noise + np.where(in_burst, ripple, 0), 1024)
    steady = spectra(noise + ripple, 1024)
    assert brief.bursts.max() > 3 > 1 > steady.bursts.max()


@pytest.mark.parametrize("sfreq", [200, 399.61, 1024, 5000])
def test_a_signal_has_one_embedding_at_any_rate(sfreq):
    network = encoder()
    usual, other = (
        embed(network, np.stack([rhythms(5, each_sfreq, seed) for seed in range(4)]), each_sfreq)
        for each_sfreq in (256, sfreq)
    )
    assert (usual - other).norm(dim=1).max() < 0.15 * torch.pdist(usual).min()


@pytest.mark.parametrize("samples", [2, 20, 64, 256, 300, 20_000])
def test_any_length_and_gain_gives_finite_values_whatever_the_polarity(samples):
    x = np.random.default_rng(0).normal(size=(3, samples)) * [[0.01], [30], [1e6]]
    embeddings = embed(encoder(), x, 256)
    assert embeddings.isfinite().all()
    torch.testing.assert_close(embed(encoder(), -x, 256), embeddings)


def test_windows_at_several_rates_share_a_batch_as_if_alone():
    network, sfreqs = encoder(), [1024, 256, 512, 256]
    x = np.random.default_rng(0).normal(0, 20, (4, 3072))
    alone = torch.cat([embed(network, x[[n]], each_sfreq) for n, each_sfreq in enumerate(sfreqs)])
    torch.testing.assert_close(embed(network, x, sfreqs), alone, atol=1e-4, rtol=0)


def test_the_gain_counts_unless_the_amplitude_is_unknown():
    x = rhythms(3, 256, 0) * [[1], [50]]
    known, unknown = (embed(encoder(amplitude=used), x, 256) for used in (True, False))
    assert torch.pdist(known) > 1
    assert torch.pdist(unknown) < 1e-3


def test_the_objective_shows_one_span_and_predicts_the_whole_window():
    options = GlimpseOptions(visible=0.2, tilt=0, noise=0, gain=0, faster=0, unknown=0)
    objective, shown = Glimpse(options, encoder()), []
    objective.encoder.embedding.register_forward_pre_hook(lambda _, args: shown.append(args[0]))
    torch.nn.init.zeros_(objective.decoder[-1].weight)
    torch.nn.init.zeros_(objective.decoder[-1].bias)
    x, sfreqs = 20 * torch.randn(16, 1, 3072), torch.full([16], 256.0)
    loss = objective(Batch(x, sfreqs, torch.arange(16) << 32)).value
    objective.encoder(x, sfreqs)
    glimpses, whole = shown
    assert (glimpses.shape[1], whole.shape[1]) == (5, 23)
    starts = [
        next(n for n in range(19) if torch.equal(window[n : n + 5], glimpse))
        for window, glimpse in zip(whole, glimpses, strict=True)
    ]
    assert len(set(starts)) > 5
    means, sds = whole.numpy().mean(axis=1) / 0.35, whole.numpy().std(axis=1) / 0.12
    assert loss.item() == pytest.approx(np.mean(np.square([means, sds])), rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("no_run_pages", "forked_ranks")
def test_one_model_learns_both_modalities_on_any_ranks_and_serves_other_windows(tmp_path, shards):
    for ranks in (1, 2):
        omni_fm.pretrain(
            "omni-tiny", shards, tmp_path / f"{ranks}", nproc=ranks, overrides=SMALL_TRAIN
        )
    x = rhythms(0.7, 500, 0) * [[1], [9]]
    one, two = (omni_fm.load_model(tmp_path / run).embed(x, 500) for run in "12")
    np.testing.assert_allclose(one, two, atol=1e-3)
    unknown = {"model.amplitude": False, "baselines": []}
    omni_fm.finetune(
        "simulated-state", shards, tmp_path / "F", model=tmp_path / "1", overrides=unknown
    )
    np.testing.assert_allclose(*omni_fm.load_model(tmp_path / "F").predict_proba(x, 500), atol=1e-3)
    with pytest.raises(omni_fm.InputError, match=r"only model\.dropout and model\.amplitude"):
        omni_fm.finetune(
            "simulated-state",
            shards,
            tmp_path / "G",
            model=tmp_path / "1",
            overrides={"model.bursts": False},
        )


@pytest.mark.slow
def test_a_briefly_pretrained_probe_beats_the_features_on_bonns_training_records(data, tmp_path):
    omni_fm.shard(
        data / "bonn",
        tmp_path / "S",
        spec="bonn",
        overrides={"stride": 5, "source.include": "*[1-7].*"},
    )
    omni_fm.pretrain(
        "omni-tiny",
        tmp_path / "S",
        tmp_path / "P",
        overrides={"train.steps": 100, "data.exclude_tasks": "bonn-5class"},
    )
    results = omni_fm.finetune(
        "bonn-5class",
        tmp_path / "S",
        tmp_path / "F",
        model=tmp_path / "P",
        overrides={"data.test": 0.2},
    )
    assert results["metrics"]["macro_f1"] > results["baselines"]["features-lgbm"]["macro_f1"]
