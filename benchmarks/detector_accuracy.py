"""Measure the accuracy of the detectors of high-frequency oscillations (HFOs).

    python benchmarks/detector_accuracy.py $OMNI_FM_TEST_DATA/hfo

The folder holds RIPPLELAB's real recordings. Two events match if they overlap on the same channel.
The script makes three measurements:

1. The agreement with the events that HFODetector finds in the first recording. They are stored in
   ripplelab-1_expected.tsv.
2. The share of planted HFOs that are found. A planted HFO is a simulated one that is added to a
   real recording. It has 12 cycles of 100 to 250 Hz under a Hann window. Its peak is a multiple of
   the channel's SD between 80 and 300 Hz.
3. The number of false events in Gaussian noise, whose power falls as 1 / f^exponent.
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
from pathological_hfos import overlaps_any

DETECTORS = ("ste", "hilbert", "mni")
EVENT_COLUMNS = ["recording", "channel", "onset", "duration"]

# These describe each of RIPPLELAB's recordings.
SFREQ = 1024
N_CHANNELS = 3
RECORDING_SECONDS = 300

PLANTED_CYCLES = 12
PLANTED_ONSETS = range(7, RECORDING_SECONDS, 15)  # in seconds

# Together, the channels of noise last one hour.
N_NOISE_CHANNELS = 6
NOISE_SECONDS = 600


def write_edf(path: Path, signals: np.ndarray) -> None:
    """Write signals in µV, of shape (n_channels, n_times), as the channels CH1, CH2 and so on."""
    path.parent.mkdir(exist_ok=True)
    channels = [
        edfio.EdfSignal(signal, SFREQ, label=f"CH{number}", physical_dimension="uV")
        for number, signal in enumerate(signals.astype(float), start=1)
    ]
    edfio.Edf(channels).write(path)


def detect_events(detector: str, path: Path) -> pd.DataFrame:
    """Run a detector on a file or a folder, and return a row for each event."""
    events = omni_fm.detect(detector, path)["events"]
    return pd.DataFrame(events, columns=EVENT_COLUMNS)


def plant_hfos(recordings: Path, out: Path, peak_in_sds: float) -> pd.DataFrame:
    """Copy the recordings to ``out`` with HFOs added, and return a row for each HFO."""
    rng = np.random.default_rng(0)
    planted = []
    for path in sorted(recordings.glob("*.edf")):
        signals = open_signal(path).read(range(N_CHANNELS), 0, RECORDING_SECONDS * SFREQ)
        for number, signal in enumerate(signals, start=1):
            amplitude = peak_in_sds * band_pass(signal, SFREQ, 80, 300).std()
            for onset in PLANTED_ONSETS:
                frequency = rng.uniform(100, 250)
                duration = PLANTED_CYCLES / frequency
                hfo = amplitude * waveforms.burst(rng, SFREQ, frequency, duration)
                start = onset * SFREQ
                signal[start : start + len(hfo)] += hfo
                planted.append((path.stem, f"CH{number}", onset, duration))
        write_edf(out / path.name, signals)
    return pd.DataFrame(planted, columns=EVENT_COLUMNS)


def print_agreement(recordings: Path) -> None:
    """Print each detector's F1 against the expected events of the first recording."""
    all_expected = pd.read_csv(recordings / "ripplelab-1_expected.tsv", sep="\t")
    all_expected["recording"] = "ripplelab-1"
    for detector, expected in all_expected.groupby("detector"):
        detected = detect_events(detector, recordings / "ripplelab-1.edf")
        precision = overlaps_any(detected, expected).mean()
        recall = overlaps_any(expected, detected).mean()
        f1 = 2 / (1 / precision + 1 / recall)
        print(f"{detector}: {len(detected)} events for {len(expected)} expected, F1 {f1:.3f}")


def print_recall_of_planted_hfos(recordings: Path, planted_folder: Path) -> None:
    for peak_in_sds in (15, 10, 7):
        planted = plant_hfos(recordings, planted_folder, peak_in_sds)
        recalls = []
        for detector in DETECTORS:
            recall = overlaps_any(planted, detect_events(detector, planted_folder)).mean()
            recalls.append(f"{detector} {recall:.1%}")
        print(f"of {len(planted)} HFOs of {peak_in_sds} SD: {', '.join(recalls)}")


def print_false_events_in_noise(noise_path: Path) -> None:
    rng = np.random.default_rng(0)
    for exponent in (0, 1, 2, 3):
        signals = [
            waveforms.background(rng, NOISE_SECONDS * SFREQ, SFREQ, exponent)
            for _ in range(N_NOISE_CHANNELS)
        ]
        write_edf(noise_path, 50 * np.array(signals))  # an SD of 50 µV
        counts = [f"{name} {len(detect_events(name, noise_path))}" for name in DETECTORS]
        print(f"in an hour of 1/f^{exponent} noise: {', '.join(counts)}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path, help="the folder of RIPPLELAB's recordings")
    arguments = parser.parse_args()
    logging.getLogger("omni_fm").setLevel(logging.WARNING)

    print_agreement(arguments.recordings)
    with tempfile.TemporaryDirectory() as temporary:
        print_recall_of_planted_hfos(arguments.recordings, Path(temporary, "planted"))
        print_false_events_in_noise(Path(temporary, "noise.edf"))


if __name__ == "__main__":
    main()
