"""omni2's filters, what its embedding keeps and ignores, its loss, and its training on ranks."""

import json
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.nn import functional

import jobs
import omni_fm
from builders import SMALL_TRAIN, logged, sharded
from omni_fm.extension import Batch, Classifier, WindowShape
from omni_fm_omni2 import ContrastOptions, Omni2Options
from omni_fm_omni2.bands import HFO, MAIN, extract_band
from omni_fm_omni2.encoder import Omni2
from omni_fm_omni2.objective import Contrast


def build(**options):
    torch.manual_seed(0)
    return Omni2(Omni2Options(preset="tiny", **options), WindowShape(1, 1024, 256.0)).eval()


@torch.no_grad()
def embed(windows, sfreq, **options):
    signals = torch.tensor(np.array(windows), dtype=torch.float32)[:, None]
    sfreqs = torch.as_tensor(sfreq, dtype=torch.float32).expand(len(signals))
    return build(**options).embed(signals, sfreqs).numpy()


def background(count, seconds, sfreq, highest=60, seed=0):
    """Sums of sines with a falling spectrum, which are the same signals at any sampling rate."""
    random = np.random.default_rng(seed)
    times = np.arange(round(seconds * sfreq)) / sfreq
    hertz = random.uniform(1, highest, (count, 80, 1))
    phases = random.uniform(0, 2 * np.pi, (count, 80, 1))
    return (30 / hertz * np.sin(2 * np.pi * hertz * times + phases)).sum(axis=1)


def moved(before, after):
    """The mean distance that windows move, as a share of their distance from their mean."""
    spread = np.linalg.norm(before - before.mean(axis=0), axis=1).mean()
    return np.linalg.norm(after - before, axis=1).mean() / spread


def probe_auc(negatives, positives):
    probe = make_pipeline(StandardScaler(), LogisticRegression(C=0.03))
    labels = np.repeat([0, 1], [len(negatives), len(positives)])
    embeddings = np.concatenate([negatives, positives])
    return cross_val_score(probe, embeddings, labels, scoring="roc_auc").mean()


@pytest.mark.parametrize(
    ("band", "sfreq", "hertz"),
    [(MAIN, 100, 8), (MAIN, 173.61, 18), (MAIN, 5000, 4), (HFO, 512, 128), (HFO, 2000, 288)],
)
def test_a_rhythm_in_a_band_keeps_its_frequency_and_gains_by_its_root(band, sfreq, hertz):
    times = np.arange(round(8 * sfreq)) / sfreq
    filtered = extract_band(
        torch.tensor(10 * np.sin(2 * np.pi * hertz * times))[None].float(), sfreq, band
    )
    inner = filtered[0, band.margin : -band.margin].numpy()
    frequencies, power = signal.periodogram(inner, band.sfreq)
    assert frequencies[power.argmax()] == hertz
    assert inner.std() == pytest.approx(10 * np.sqrt(hertz / 8) / np.sqrt(2), rel=0.02)


@pytest.mark.parametrize("sfreq", [128, 200, 500, 2048])
def test_the_main_band_is_embedded_the_same_at_any_rate(sfreq):
    usual, other = (
        embed(background(12, 4, each_sfreq), each_sfreq, hfos=False) for each_sfreq in (256, sfreq)
    )
    assert moved(usual, other) < 0.1  # the mirrored ends differ by a sample


@pytest.mark.parametrize("sfreq", [128, 200, 500, 2048])
def test_a_windows_inside_is_resampled_to_the_same_values_from_any_rate(sfreq):
    def inside(input_sfreq):
        windows = torch.tensor(background(4, 4, input_sfreq)).float()
        return extract_band(windows, input_sfreq, MAIN)[:, 48:-48]

    usual, other = inside(256), inside(sfreq)
    assert (usual - other).std() < 0.01 * usual.std()


def butterworth(windows, hertz, kind):
    return signal.sosfiltfilt(signal.butter(4, hertz, kind, fs=256, output="sos"), windows)


@pytest.mark.parametrize(
    ("change", "limit"),
    [
        (lambda x: -x, 1e-4),
        (lambda x: butterworth(x, 70, "lowpass"), 0.02),
        (lambda x: butterworth(x, 0.5, "highpass"), 0.05),
        (lambda x: x + 10 * np.sin(2 * np.pi * 50 * np.arange(x.shape[-1]) / 256), 0.1),
    ],
    ids=["polarity", "low-pass", "high-pass", "hum"],
)
def test_other_equipment_hardly_moves_the_embedding(change, limit):
    recordings, window = background(12, 20, 256), slice(2048, 3072)
    assert (
        moved(embed(recordings[:, window], 256), embed(change(recordings)[:, window], 256)) < limit
    )


def test_the_amplitude_is_kept():
    assert (
        probe_auc(*(embed(gain * background(30, 4, 256, seed=gain), 256) for gain in (1, 2))) > 0.99
    )


def test_it_learns_to_tell_apart_two_shapes_with_one_power_spectrum():
    times, random = np.arange(256) / 256, np.random.default_rng(0)
    labels, sfreq = torch.arange(64) % 2, torch.full([64], 256.0)

    def peaked_or_sawtooth():
        phase = 2 * np.pi * random.uniform(5, 7, (64, 1)) * times + random.uniform(0, 7, (64, 1))
        waves = 60 * np.cos(phase) + 30 * np.cos(2 * phase + labels.numpy()[:, None] * np.pi / 2)
        return torch.tensor(waves, dtype=torch.float32)[:, None]

    classifier = Classifier(build(width=16), 2)
    optimizer = torch.optim.Adam(classifier.parameters(), 3e-3)
    for _ in range(150):
        optimizer.zero_grad()
        functional.cross_entropy(classifier(peaked_or_sawtooth(), sfreq), labels).backward()
        optimizer.step()
    assert (classifier(peaked_or_sawtooth(), sfreq).argmax(dim=1) == labels).float().mean() > 0.95


@pytest.mark.parametrize(("sfreq", "hertz"), [(512, 110), (1024, 180), (2000, 350)])
def test_an_hfo_is_seen_where_the_rate_holds_it_unless_hfos_is_off(sfreq, hertz):
    random, times = np.random.default_rng(0), np.arange(2 * sfreq) / sfreq
    calm = background(80, 2, sfreq) + random.normal(0, 1, (80, 2 * sfreq))
    delays = times - random.uniform(0.2, 1.8, (40, 1))
    bursts = 6 * np.exp(-((delays / 0.02) ** 2)) * np.sin(2 * np.pi * hertz * delays)
    assert probe_auc(embed(calm[:40], sfreq), embed(calm[40:] + bursts, sfreq)) > 0.95
    without = [embed(x, sfreq, hfos=False) for x in (calm[40:], calm[40:] + bursts)]
    assert moved(*without) < 1e-3


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    samples=st.integers(1, 1500),
    sfreqs=st.lists(st.sampled_from([50, 173.61, 256, 400, 1024, 5000]), min_size=1, max_size=5),
)
def test_windows_of_any_length_and_mixed_rates_are_embedded_as_they_are_alone(samples, sfreqs):
    windows = 30 * np.random.default_rng(samples).normal(size=(len(sfreqs), samples))
    alone = [embed([window], sfreq)[0] for window, sfreq in zip(windows, sfreqs, strict=True)]
    assert np.isfinite(alone).all()
    np.testing.assert_allclose(embed(windows, sfreqs), alone, rtol=1e-3, atol=1e-3)


def batch_of(windows, seed=0):
    signals = torch.tensor(windows, dtype=torch.float32)[:, None]
    return Batch(
        signals, torch.full([len(signals)], 256.0), (torch.arange(len(signals)) + seed) << 32
    )


def test_the_loss_matches_times_among_all_windows_and_channels_within_a_subject():
    options = ContrastOptions(crop=0.5, group_size=3, feature_noise=0, augment=False)
    objective = Contrast(options, build())
    channels = [background(6, 4, 256, seed=seed) for seed in (0, 1)]
    batch = batch_of(channels[0])
    batch.others["simultaneous"] = batch_of(channels[1])

    def unit(head, channel, time):
        half = channels[channel][:, 512 * time : 512 * (time + 1)]
        values = head(torch.tensor(embed(half, 256))).detach().numpy()
        return values / np.linalg.norm(values, axis=1, keepdims=True)

    def info_nce(first, second):
        logits = first @ second.T / options.temperature
        return np.mean([special.logsumexp(logits, axis) - np.diag(logits) for axis in (0, 1)])

    site, state = objective.place_head, objective.state_head
    nearby = np.mean([info_nce(unit(site, c, 0), unit(site, c, 1)) for c in (0, 1)])
    simultaneous = np.mean(
        [
            info_nce(unit(state, 0, time)[subject], unit(state, 1, time)[subject])
            for time in (0, 1)
            for subject in (slice(0, 3), slice(3, 6))
        ]
    )
    assert objective(batch).value.item() == pytest.approx(nearby + simultaneous, rel=1e-4)


def test_the_objective_refuses_another_encoder(shards, tmp_path):
    with pytest.raises(omni_fm.InputError, match=r"Set model\.name=omni2"):
        omni_fm.pretrain("omni-tiny", shards, tmp_path, overrides={"objective.name": "omni2"})


def fit_probe(shards, out, **overrides):
    untrained = {"model.name": "omni2", "model.preset": "tiny", "baselines": []}
    return omni_fm.finetune("simulated-state", shards, out, overrides=untrained | overrides)


@pytest.mark.parametrize(
    ("sfreq", "hfos", "warned"), [(512, True, True), (512, False, False), (256, True, False)]
)
@pytest.mark.usefixtures("no_run_pages")
def test_fine_tuning_warns_if_the_classifier_rests_on_the_hfo_band(
    sfreq, hfos, warned, cohort, tmp_path
):
    sharded(cohort, tmp_path / "S", modality="scalp", sfreq=sfreq)
    results = fit_probe(tmp_path / "S", tmp_path / "F", **{"model.hfos": hfos})
    assert ("model.hfos=false" in " ".join(results["notes"])) == warned
    assert ("HFO band" in (tmp_path / "F/model/README.md").read_text()) == warned


@pytest.mark.parametrize("sfreq", [200, 256, 512])
@pytest.mark.usefixtures("no_run_pages")
def test_every_use_of_a_classifier_tells_of_another_rate(sfreq, cohort, tmp_path, caplog):
    sharded(cohort, tmp_path / "S", modality="scalp", sfreq=256)
    fit_probe(tmp_path / "S", tmp_path / "F")
    sharded(cohort, tmp_path / "other", modality="scalp", sfreq=sfreq)
    recording = next(cohort.rglob("sub-scalp03*.edf"))
    evaluated = omni_fm.evaluate(tmp_path / "F", tmp_path / "other", tmp_path / "E")
    predicted = omni_fm.predict(
        tmp_path / "F", recording, tmp_path / "P", overrides={"sfreq": sfreq}
    )
    caplog.clear()
    omni_fm.load_model(tmp_path / "F").predict_proba(background(2, 4, sfreq), sfreq=sfreq)

    note = f"sfreq={sfreq}, and the model was trained with sfreq=256"
    for messages in (evaluated["notes"], predicted["notes"], caplog.messages):
        assert (note in " ".join(messages)) == (sfreq != 256)


def test_an_option_of_another_adapter_names_those_that_take_it(shards, tmp_path):
    with pytest.raises(omni_fm.InputError, match=r"needs another adapter\.name: .*full.*lora"):
        fit_probe(shards, tmp_path, **{"adapter.augment": True})


@pytest.mark.slow
def test_a_run_on_both_modalities_resumes_on_another_number_of_ranks(shards, tmp_path):
    # Two ranks cut the middle one of the three groups in half.
    overrides = SMALL_TRAIN | {"objective.group_size": 4, "train.checkpoint_every": 4}
    usual = {"shards": str(shards), "recipe": "omni2-small", "overrides": overrides}
    zero = {"overrides": overrides | {"train.zero_stage": 3}}
    jobs.run_one(**usual, out=tmp_path / "plain")
    jobs.run_one(**usual, out=tmp_path / "one-then-two", stop_after=5)
    shutil.copytree(tmp_path / "one-then-two", tmp_path / "one-then-zero")
    orders = [
        usual | {"out": str(tmp_path / "one-then-two")},
        usual | {"out": str(tmp_path / "one-then-zero")} | zero,
        usual | {"out": str(tmp_path / "two-then-one"), "stop_after": 5},
    ]
    (tmp_path / "orders.json").write_text(json.dumps(orders))
    jobs.run_on_two_ranks(tmp_path / "orders.json")
    jobs.run_one(**usual, out=tmp_path / "two-then-one")
    assert len(logged(tmp_path / "plain")) == 8
    for run in ("one-then-two", "one-then-zero", "two-then-one"):
        for log in ("metrics.jsonl", "validation.jsonl"):
            expected = logged(tmp_path / "plain", log)
            assert logged(tmp_path / run, log) == pytest.approx(expected, abs=1e-4), run
