import numpy as np
import pandas as pd
import pytest

from builders import noise, write_edf


def wave(width, amplitude):
    """Return a Gaussian spike. ``width`` is in milliseconds, at half of the amplitude."""
    return amplitude * 0.5 ** ((2 * np.arange(-400, 400) / width) ** 2)


@pytest.fixture
def recording(tmp_path):
    signals, rows = noise(200, 1000, 2) / 4, ["onset,duration,channel,probability"]
    planted = [(40, -300, 0.9)] * 3 + [
        (40, 300, 0.9),
        (40, -300, 0.7),
        (8, -300, 1),
        (150, -300, 1),
        (40, -25, 1),
    ]
    for number, (width, amplitude, probability) in enumerate(planted):
        start = 10 + 20 * number
        signals[0, 1000 * start - 400 + 47 * number - 80 :][:800] += wave(width, amplitude)
        rows.append(f"{start},0.25,<b>1,{probability}")
    (tmp_path / "events.csv").write_text("\n".join(rows))
    return write_edf(tmp_path / "a.edf", signals, ["<b>1", "A2"], 1000), tmp_path / "events.csv"


def test_spikes_are_centred_on_their_peaks_and_averaged_by_sign(recording, tmp_path, cli):
    status, printed, _ = cli("waveforms", *recording, "--out", tmp_path / "W", "notch=off")
    assert status == 0
    for reason in ("2 too narrow or too wide", "1 too small", "1 with too low a probability"):
        assert reason in printed
    table = pd.read_csv(tmp_path / "W/waveforms.csv")
    assert table.groupby("peak")["events"].max().to_dict() == {"negative": 3, "positive": 1}
    mean = table.loc[table["peak"] == "negative", "mean"]
    assert np.corrcoef(mean, wave(40, -300)[150:-150])[0, 1] > 0.98
    assert mean.min() == pytest.approx(-300, rel=0.05)
    assert "<b>1" not in (tmp_path / "W/report.html").read_text()


def test_with_nothing_to_average_it_says_why(recording, tmp_path, cli):
    status, _, errors = cli("waveforms", *recording, "--out", tmp_path / "W", "min_amplitude=500")
    assert (status, "7 too small" in errors, (tmp_path / "W").exists()) == (2, True, False)
