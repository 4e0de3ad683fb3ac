"""The HFO detectors on RIPPLELAB's recordings with planted HFOs, and on noise without any.

    python benchmarks/detector_accuracy.py $OMNI_FM_TEST_DATA/hfo

A planted HFO has 12 cycles of 100 to 250 Hz under a Hann window. Its peak is a multiple of the SD
of its channel's band. The noise is Gaussian, and its power falls as a power of the frequency.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import edfio
import numpy as np
import pandas as pd

import omni_fm
from omni_fm.signals import band_pass, open_signal
from omni_fm.simulation import waveforms
from pathological_hfos import overlaps

DETECTORS = ("ste", "hilbert", "mni")
SFREQ, SECONDS = 1024, 300


def write(path: Path, signals: np.ndarray) -> None:
    path.parent.mkdir(exist_ok=True)
    traces = [
        edfio.EdfSignal(signal, SFREQ, label=f"CH{n}", physical_dimension="uV")
        for n, signal in enumerate(signals.astype(float), 1)
    ]
    edfio.Edf(traces).write(path)


def detected(detector: str, path: Path) -> pd.DataFrame:
    events = omni_fm.detect(detector, path)["events"]
    return pd.DataFrame(events, columns=["recording", "channel", "onset", "duration"])


def planted(real: Path, folder: Path, size: float) -> pd.DataFrame:
    random, rows = np.random.default_rng(0), []
    for path in sorted(real.glob("*.edf")):
        signals = open_signal(path).read(range(3), 0, SECONDS * SFREQ)
        for number, signal in enumerate(signals, 1):
            amplitude = size * band_pass(signal, SFREQ, 80, 300).std()
            for onset in range(7, SECONDS, 15):
                hertz = random.uniform(100, 250)
                wave = amplitude * waveforms.burst(random, SFREQ, hertz, 12 / hertz)
                signal[onset * SFREQ :][: len(wave)] += wave
                rows.append((path.stem, f"CH{number}", onset, 12 / hertz))
        write(folder / path.name, signals)
    return pd.DataFrame(rows, columns=["recording", "channel", "onset", "duration"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    real = parser.parse_args().recordings
    logging.getLogger("omni_fm").setLevel(logging.WARNING)
    expected = pd.read_csv(real / "ripplelab-1_expected.tsv", sep="\t")
    for name, own in expected.assign(recording="ripplelab-1").groupby("detector"):
        ours = detected(name, real / "ripplelab-1.edf")
        f1 = 2 / (1 / overlaps(ours, own).mean() + 1 / overlaps(own, ours).mean())
        print(f"{name}: {len(ours)} events for {len(own)} expected, F1 {f1:.3f}")
    with tempfile.TemporaryDirectory() as temporary:
        folder, noise = Path(temporary, "planted"), Path(temporary, "noise.edf")
        for size in (15, 10, 7):
            truth = planted(real, folder, size)
            shares = (f"{d} {overlaps(truth, detected(d, folder)).mean():.1%}" for d in DETECTORS)
            print(f"of {len(truth)} HFOs of {size} SD: {', '.join(shares)}")
        random = np.random.default_rng(0)
        for exponent in (0, 1, 2, 3):
            channels = [
                waveforms.background(random, 600 * SFREQ, SFREQ, exponent) for _ in range(6)
            ]
            write(noise, 50 * np.array(channels))
            counts = (f"{name} {len(detected(name, noise))}" for name in DETECTORS)
            print(f"in an hour of 1/f^{exponent} noise: {', '.join(counts)}")


if __name__ == "__main__":
    main()
