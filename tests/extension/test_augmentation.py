"""Each change of equipment is what SciPy's filters, or its formula, say it is."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import signal

from builders import noise
from omni_fm.extension import Augmentation, Batch, InputError, InputNeeds, augment
from omni_fm.extension.options import validate
from omni_fm.shards.context import channel_statistics, with_context

EVERYTHING = Augmentation(lowpass=1, highpass=1, notch=1, hum=1)


def batch_of(signals, sfreq=256.0):
    signals = torch.as_tensor(np.array(signals), dtype=torch.float32)
    return Batch(signals, torch.full([len(signals)], sfreq), torch.arange(len(signals)) << 32)


def changed(signals, sfreq=256.0, context=False, **only):
    options = Augmentation.model_validate(False).model_copy(update=only)
    return augment(batch_of(signals, sfreq), options, context=context).signals.numpy()


def responses(sfreq, count=100, **only):
    """Return frequencies and each window's gain at them, from an impulse amid 32 s."""
    impulse = signal.unit_impulse(32 * int(sfreq), "mid")
    outputs = changed([[impulse]] * count, sfreq, **only)[:, 0]
    gains = np.fft.rfft(outputs) / np.fft.rfft(impulse)
    assert np.abs(gains.imag).max() < 1e-3, "the phase should be zero"
    return np.fft.rfftfreq(len(impulse), 1 / sfreq)[1:], gains.real[:, 1:]


@pytest.mark.parametrize("sfreq", [256.0, 1000.0])
@pytest.mark.parametrize(("kind", "edge"), [("lowpass", 35), ("highpass", 1)])
def test_filters_range_from_scipys_butterworth_of_order_1_to_that_of_order_4(kind, edge, sfreq):
    hertz, gains = responses(sfreq, **{kind: 1, f"{kind}_hz": (edge, edge)})
    first, fourth = (
        np.abs(signal.freqs(*signal.butter(order, edge, kind, analog=True), hertz)[1]) ** 2
        for order in (1, 4)
    )
    np.testing.assert_allclose(gains.min(axis=0), np.minimum(first, fourth), atol=0.02)
    np.testing.assert_allclose(gains.max(axis=0), np.maximum(first, fourth), atol=0.02)


def test_the_notch_is_scipys_run_both_ways_at_50_or_60_hz():
    hertz, gains = responses(256.0, notch=1)
    lines = hertz[gains.argmin(axis=1)]
    assert set(lines) == {50, 60}
    for line in (50, 60):
        expected = np.abs(signal.freqz(*signal.iirnotch(line, 30, 256), hertz, fs=256)[1]) ** 2
        assert np.abs(gains[lines == line] - expected).max() < 0.01


def test_a_drift_makes_no_step_at_the_ends_of_a_low_passed_window():
    drift = np.linspace(-500, 500, 1024)
    assert np.abs(changed([[drift]] * 20, lowpass=1) - drift).max() < 1


def test_hum_is_one_tone_of_bounded_size_where_the_rate_holds_it():
    silence = np.zeros((100, 1, 256))
    amplitudes = np.abs(np.fft.rfft(changed(silence, hum=1, hum_uv=10)[:, 0])) / 128
    assert set(amplitudes.argmax(axis=1)) == {50, 60}
    assert 9 < amplitudes.max() <= 10
    assert np.sort(amplitudes)[:, -2].max() < 1e-3
    assert not changed(silence, 64.0, hum=1).any()


def test_noise_is_white_bounded_and_differs_between_channels():
    augmented = changed(np.zeros((100, 2, 4096)), noise_uv=3)
    assert augmented.std(axis=-1).max() == pytest.approx(3, rel=0.05)
    augmented /= augmented.std(axis=-1, keepdims=True)
    assert np.abs(np.mean(augmented[..., 1:] * augmented[..., :-1], axis=-1)).max() < 0.1
    assert np.abs(np.mean(augmented[:, 0] * augmented[:, 1], axis=-1)).max() < 0.1


def test_gain_and_polarity_follow_their_options_and_are_shared_by_the_channels():
    factors = changed([[[1, -1]] * 2] * 4000, gain=0.3, flip=0.25)[..., 0]
    np.testing.assert_array_equal(factors[:, 0], factors[:, 1])
    assert np.log(np.abs(factors)).std() == pytest.approx(0.3, rel=0.05)
    assert np.mean(factors < 0) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("kind", ["lowpass", "highpass", "notch", "hum"])
def test_a_change_reaches_its_share_of_the_windows_and_leaves_the_others(kind):
    window = noise(1, channels=1)
    moved = np.abs(changed([window] * 1000, **{kind: 0.3}) - (window - window.mean())).max((1, 2))
    assert np.mean(moved > 1e-3) == pytest.approx(0.3, abs=0.05)


def test_equipment_belongs_to_the_window_and_the_purpose():
    batch = batch_of(noise(2, channels=6)[:, None])
    batch.sfreq[3:] = 1000
    whole = augment(batch, EVERYTHING).signals
    pieces = [augment(batch.part(number, 4), EVERYTHING).signals for number in range(4)]
    torch.testing.assert_close(torch.cat(pieces), whole, atol=1e-3, rtol=0)
    assert ((augment(batch, EVERYTHING, "second view").signals - whole).std(dim=-1) > 1).all()


def test_training_in_bf16_does_not_round_the_signals():
    batch = batch_of(noise(2, channels=6)[:, None])
    with torch.autocast("cpu", torch.bfloat16):
        augmented = augment(batch, EVERYTHING).signals
    assert augmented.equal(augment(batch, EVERYTHING).signals)


def test_rows_of_nan_stay_nan_and_change_nothing_in_the_others():
    windows = noise(2, channels=8).reshape(4, 2, -1)
    padded = np.concatenate([windows, np.full((4, 1, 512), np.nan)], axis=1)
    augmented, expected = (augment(batch_of(x), EVERYTHING).signals for x in (padded, windows))
    assert augmented[:, 2].isnan().all()
    torch.testing.assert_close(augmented[:, :2], expected, atol=1e-3, rtol=0)


def test_a_row_of_statistics_follows_gain_and_polarity_and_nothing_else():
    def described(windows):
        return with_context(windows, channel_statistics([(np.arange(8), windows)], 8))

    windows = described(noise(1, channels=8)[:, None] + 300)
    augmented = changed(windows, context=True, gain=0.5, flip=0.5)
    assert set(np.sign(augmented[:, 1, 0])) == {-1, 1}
    np.testing.assert_allclose(augmented, described(augmented[:, :1]), rtol=1e-4)
    filtered = changed(windows, context=True, lowpass=1, highpass=1, hum=1, noise_uv=5)
    np.testing.assert_array_equal(filtered[:, 1], windows[:, 1].astype(np.float32))


def test_augmenting_reads_no_value_from_the_device_and_the_rates_stay_on_the_host():
    on_host = batch_of(np.zeros((4, 1, 64)))
    on_host.sfreq[2:] = 1000
    batch = on_host.map(lambda x: x.to("meta")).part(1, 2)  # reading a value there is an error
    encoder = SimpleNamespace(needs=InputNeeds(sfreq_on_host=True))
    assert batch.sfreq_for(encoder).tolist() == [1000, 1000]
    assert batch.sfreq_for(SimpleNamespace(needs=InputNeeds())).is_meta
    halved = replace(batch, sfreq=batch.sfreq / 2)
    assert halved.sfreq_for(encoder) is halved.sfreq
    assert augment(batch, EVERYTHING).sfreq_for(encoder).tolist() == [1000, 1000]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lowpass": 40}, "lowpass is 40, but it should be a share of the windows.*lowpass_hz"),
        ({"lowpass_hz": "0.3,1.5", "highpass_hz": "30,120"}, "highpass_hz should lie below"),
        ({"gain": 10}, "gain is 10, but it should be less than or equal to 2"),
        ({"lowpass_hz": "70,35"}, "lowpass_hz should give its lower limit first"),
        ({"lowpass_hz": 40}, "lowpass_hz is 40, but it should be two frequencies"),
    ],
)
def test_a_wrong_option_is_named(values, message):
    with pytest.raises(InputError, match=message):
        validate(Augmentation, values, "recipe.yaml")


def test_interference_is_one_rhythm_on_all_channels_of_a_share_of_the_windows():
    outputs = changed(np.zeros((200, 2, 16 * 256)), interference=0.5)
    np.testing.assert_array_equal(outputs[:, 0], outputs[:, 1])
    waves = outputs[outputs[:, 0].any(axis=1), 0]
    assert len(waves) == pytest.approx(100, abs=20)
    hertz, power = signal.periodogram(waves, 256, "flattop", scaling="spectrum")
    amplitudes = np.sqrt(2 * power.max(axis=1))
    assert (amplitudes.min(), amplitudes.max()) == pytest.approx((6, 60), rel=0.15)
    peaks = hertz[power.argmax(axis=1)]
    assert (peaks.min(), peaks.max()) == pytest.approx((1.5, 25), rel=0.15)
