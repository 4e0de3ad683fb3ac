import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from builders import import_compiling_lazily, noise, tone
from omni_fm import InputError
from omni_fm.signals.features import FEATURE_SETS, classic_features

antropy = import_compiling_lazily("antropy")

EVERY = sorted(set().union(*FEATURE_SETS.values()))
EDGES = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 80)}
EDGES |= {"high_gamma": (80, 150), "ripple": (80, 250), "fast_ripple": (250, 500)}


@pytest.mark.parametrize("segment", [None, 0.5, 0.333])
def test_every_feature_of_real_eeg_equals_antropys_or_scipys(data, segment):
    files = sorted(path for path in (data / "bonn").rglob("*") if path.suffix.lower() == ".txt")
    x, sfreq = np.stack([np.loadtxt(file)[:2000] for file in files[::100]]), 1000
    size = round(segment * sfreq) if segment else 2000
    hertz, density = signal.welch(x, sfreq, nperseg=size)
    mobility, complexity = antropy.hjorth_params(x, sf=sfreq)
    expected = {
        **{
            band: np.log(density[:, (low <= hertz) & (hertz < high)].sum(1) * hertz[1])
            for band, (low, high) in EDGES.items()
        },
        "total_power": np.log(density.sum(1) * hertz[1]),
        "peak_frequency": hertz[density.argmax(1)],
        "spectral_entropy": antropy.spectral_entropy(x, sfreq, "welch", size, normalize=True),
        "mean": x.mean(1),
        "median": np.median(x, 1),
        "variance": np.log(x.var(1)),
        "sd": np.log(x.std(1)),
        "rms": np.log(np.sqrt((x**2).mean(1))),
        "peak_to_peak": np.log(x.max(1) - x.min(1)),
        "line_length": np.log(abs(np.diff(x)).sum(1) / (1999 / sfreq)),
        "zero_crossings": antropy.num_zerocross(signal.detrend(x, type="constant")) / 2,
        "mobility": mobility,
        "complexity": complexity,
        "skewness": stats.skew(x, 1),
        "kurtosis": stats.kurtosis(x, 1),
        "approximate_entropy": [antropy.app_entropy(row) for row in x],
        "sample_entropy": [antropy.sample_entropy(row) for row in x],
    }
    found = classic_features(x, sfreq, EVERY, segment=segment)
    assert sorted(expected) == EVERY
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-7, err_msg=name)
    assert len(FEATURE_SETS["epint"]) == 13


@given(
    samples=st.integers(100, 300) | st.sampled_from([128, 129, 4096, 4097, 4100]),
    seed=st.integers(0, 9),
)
def test_the_entropies_equal_antropys_at_any_length(samples, seed):
    x = noise(samples / 256, channels=2, seed=seed).cumsum(axis=1).round()
    found = classic_features(x[:, None], 256, ["approximate_entropy", "sample_entropy"])
    expected = [[[f(row)] for row in x] for f in (antropy.app_entropy, antropy.sample_entropy)]
    np.testing.assert_allclose(list(found.values()), expected, rtol=1e-9)


def test_an_unknown_feature_is_refused_with_the_nearest():
    with pytest.raises(InputError, match="Did you mean kurtosis"):
        classic_features(noise(1), 256, ["curtosis"])


def test_a_tone_has_its_own_features():
    pure = classic_features(tone(10, 4, 1000), 1000)
    names = ("alpha", "line_length", "peak_to_peak")
    assert np.exp([pure[name] for name in names]) == pytest.approx([5000, 4000, 200], rel=1e-2)
    assert (pure["mobility"], pure["complexity"]) == pytest.approx((20 * np.pi, 1), rel=1e-2)


@pytest.mark.parametrize("samples", [2, 3, 4, 256])
def test_flat_and_tiny_windows_have_finite_features(samples):
    x = np.stack([np.full(samples, 7.0), np.arange(samples) ** 4])
    assert np.isfinite(list(classic_features(x, 256, EVERY).values())).all()


@pytest.mark.parametrize(
    ("signals", "sfreq", "segment", "message"),
    [
        ([1.0, np.nan, 2.0], 256, None, "NaN"),
        ([1.0], 256, None, "2 samples or more"),
        ([1.0, 3.0, 2.0], 0, None, "sfreq in Hz"),
        ([1.0, 3.0, 2.0], 256, 0.001, "segment in seconds"),
    ],
)
def test_what_has_no_features_is_refused(signals, sfreq, segment, message):
    with pytest.raises(InputError, match=message):
        classic_features(signals, sfreq, "epint", segment=segment)
