import mne
import numpy as np
import pytest
from scipy import signal

from builders import sharded, tone, write_edf
from omni_fm.shards.people import people
from omni_fm.simulation.waveforms import background


def eeg(seed, seconds=100):
    random = np.random.default_rng(seed)
    return 30 * np.stack([background(random, seconds * 256, 256, 1.5) for _ in range(3)])


def copies(folder, **settings):
    """Return the groups of recordings that hold the same signal, each by its last letter."""
    table = people(sharded(folder, modality="scalp", window=1, **settings))
    groups = table.groupby("signal")["recording"]
    return sorted(sorted(name[-1] for name in names) for _, names in groups)


def test_a_signal_is_recognised_after_another_export(tmp_path):
    folder, x = tmp_path / "in", eeg(0)
    write_edf(folder / "a.edf", x)
    write_edf(folder / "b.bdf", -2 * x[::-1, : 70 * 256], ["X1", "X2", "X3"], bdf=True)
    write_edf(folder / "c.edf", signal.resample_poly(x, 2, 1, axis=1)[:2], sfreq=512)
    raw = mne.io.RawArray(x * 1e-6, mne.create_info(3, 256, "eeg"), verbose="error")
    raw.filter(0.5, 70, verbose="error").save(folder / "d.fif", verbose="error")
    write_edf(folder / "e.edf", eeg(1))
    assert copies(folder) == [["a", "b", "c", "d"], ["e"]]


@pytest.mark.parametrize("shared", ["spike", "test signal", "hum"])
def test_unrelated_recordings_with_the_same_artifact_are_not_copies(tmp_path, shared):
    for seed, name in enumerate("ab"):
        x = eeg(seed, 4)
        if shared == "spike":
            x = x / 50
            x[:, 500] += 3000
        elif shared == "hum":
            x = x + tone(50, 4, 256, 2000)
        else:
            x[0] = 100 * np.sign(tone(2, 4, 256) + 1e-9)
        write_edf(tmp_path / "in" / f"{name}.edf", x)
    assert copies(tmp_path / "in") == [["a"], ["b"]]
