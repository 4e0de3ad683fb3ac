"""Compare the speed of omni-fm's HFO detectors and IED features with that of other libraries.

    pip install HFODetector    # omni-fm does not depend on it: its licence is for academics only
    python benchmarks/detection.py

The detectors of high-frequency oscillations (HFOs) are compared with HFODetector, with the settings
in Table 6 of the Omni-iEEG paper. Each is timed from reading the file to having the events. The
file is a simulated EDF of 10 channels and 5 minutes at 1,000 Hz.

The features for interictal epileptiform discharges (IEDs) are compared with mne-features and
antropy. mne-features is timed in two ways: through its `extract_features`, and by calling its
feature functions directly on all epochs at once ("bare functions").

Everything runs in this process, on one core. Imports and compilation are not timed.
"""

import argparse
import io
import logging
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import antropy
import edfio
import mne
import numpy as np
from mne_features import univariate
from mne_features.feature_extraction import extract_features

import omni_fm
from omni_fm.simulation import waveforms
from omni_fm_ied.features import ied_features

SFREQ = 1000
EPOCH_SAMPLES = 250
# HFODetector's MNI detector is very slow.
MAX_MNI_ROUNDS = 2

# mne-features gives the mean and then the SD of the Teager-Kaiser energy at each wavelet level.
# omni-fm uses the SDs at the levels 0, 1, 2, 3 and 5, and then the means at the levels 1 and 5.
TEAGER_KAISER_COLUMNS = [1, 3, 5, 7, 11, 2, 10]
# These two of omni-fm's 14 features describe the whole channel, so they are not compared.
WHOLE_CHANNEL_COLUMNS = [5, 6]


def compare_speeds(title: str, methods: Mapping[str, Callable[[], object]], n_rounds: int) -> None:
    """Time the methods in turns, and compare each with the one that is named "omni-fm"."""
    seconds: dict[str, list[float]] = {name: [] for name in methods}
    for round_number in range(1 + n_rounds):
        for name, method in methods.items():
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                start_time = time.perf_counter()
                method()
                elapsed = time.perf_counter() - start_time
            if round_number > 0:  # the first round includes imports and compilation
                seconds[name].append(elapsed)

    omni_fm_seconds = seconds.pop("omni-fm")
    print(f"{title}: omni-fm {statistics.median(omni_fm_seconds):.3f} s")
    for name, other_seconds in seconds.items():
        ratios = np.divide(other_seconds, omni_fm_seconds)
        print(
            f"  {name} {statistics.median(other_seconds):.3f} s, "
            f"{np.median(ratios):.1f} times as long ({ratios.min():.1f} to {ratios.max():.1f})",
            flush=True,
        )


def simulate_channel(rng: np.random.Generator, seconds: int) -> np.ndarray:
    """Return 1/f² noise in µV, with an HFO at 150 Hz every 10 s on average."""
    signal = 50 * waveforms.background(rng, seconds * SFREQ, SFREQ, exponent=2)
    for start in rng.integers(len(signal) - SFREQ, size=seconds // 10):
        hfo = 60 * waveforms.burst(rng, SFREQ, frequency=150, seconds=0.08)
        signal[start : start + len(hfo)] += hfo
    return signal


def write_recording(path: Path) -> None:
    rng = np.random.default_rng(0)
    channels = []
    for number in range(1, 11):
        signal = simulate_channel(rng, seconds=300)
        channels.append(edfio.EdfSignal(signal, SFREQ, label=f"A{number}", physical_dimension="uV"))
    edfio.Edf(channels).write(path)


def compare_detectors(folder: Path, n_rounds: int) -> None:
    """Time each HFO detector against HFODetector's, on a recording that is written to a folder."""
    # Imported here, so that --features-only works without it.
    from HFODetector import hil, mni, ste

    path = folder / "simulated.edf"
    write_recording(path)
    settings = {"sample_freq": SFREQ, "filter_freq": [80, 300], "n_jobs": 1, "front_num": 1}
    reference_detectors = {
        "ste": ste.STEDetector(
            **settings,
            rms_window=3e-3,
            min_window=6e-3,
            min_gap=1e-2,
            epoch_len=600,
            min_osc=6,
            rms_thres=5,
            peak_thres=3,
        ),
        "hilbert": hil.HILDetector(**settings, sd_thres=5, min_window=1e-2, epoch_len=3600),
        "mni": mni.MNIDetector(
            **settings,
            epoch_time=10,
            epo_CHF=60,
            per_CHF=0.95,
            min_win=1e-2,
            min_gap=1e-2,
            thrd_perc=0.999999,
            base_seg=0.125,
            base_shift=0.5,
            base_thrd=0.67,
            base_min=5,
        ),
    }
    for name, reference_detector in reference_detectors.items():
        methods = {
            "omni-fm": partial(omni_fm.detect, name, path, folder / "events.tsv", workers=1),
            "HFODetector": partial(reference_detector.detect_edf, str(path)),
        }
        n_detector_rounds = min(n_rounds, MAX_MNI_ROUNDS) if name == "mni" else n_rounds
        compare_speeds(name, methods, n_detector_rounds)


def reference_features(epochs: np.ndarray, bare_functions: bool) -> np.ndarray:
    """Compute the 12 features of each epoch with mne-features and antropy, in omni-fm's order."""
    names = ["ptp_amp", "kurtosis", "teager_kaiser_energy"]
    if bare_functions:
        results = [getattr(univariate, f"compute_{name}")(epochs) for name in names]
        mne_values = np.hstack([result.reshape(len(epochs), -1) for result in results])
    else:
        mne_values = extract_features(epochs[:, None], SFREQ, names)
    peak_to_peak = mne_values[:, 0]
    kurtosis = mne_values[:, 1]
    teager_kaiser = mne_values[:, 2:][:, TEAGER_KAISER_COLUMNS]
    entropy = [antropy.sample_entropy(epoch) for epoch in epochs]
    mobility, complexity = antropy.hjorth_params(epochs, axis=1)
    return np.column_stack([peak_to_peak, kurtosis, mobility, complexity, entropy, teager_kaiser])


def compare_features(n_rounds: int) -> None:
    """Time the IED features, and print how much their values differ between the libraries."""
    signal = simulate_channel(np.random.default_rng(0), seconds=600)
    z_scores = (signal - signal.mean()) / signal.std()
    epochs = z_scores.reshape(-1, EPOCH_SAMPLES)
    # The channel's mean, SD, peak-to-peak amplitude and kurtosis. A mean of 0 and an SD of 1 leave
    # the epochs unchanged, and the other two only fill the WHOLE_CHANNEL_COLUMNS.
    channel_statistics = np.tile([0.0, 1, 1, 1], (len(epochs), 1))
    methods: dict[str, Callable[[], object]] = {
        "omni-fm": partial(ied_features, epochs, channel_statistics),
        "extract_features": partial(reference_features, epochs, bare_functions=False),
        "bare functions": partial(reference_features, epochs, bare_functions=True),
    }
    compare_speeds(f"features of {len(epochs):,} epochs", methods, n_rounds)

    features = np.delete(ied_features(epochs, channel_statistics), WHOLE_CHANNEL_COLUMNS, axis=1)
    relative_errors = []
    for bare_functions in (False, True):
        expected = reference_features(epochs, bare_functions)
        relative_errors.append(abs(features / expected - 1).max())
    print(f"  the values differ by a share of {max(relative_errors):.1e} at most")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=5, help="how often each method is timed")
    parser.add_argument(
        "--features-only", action="store_true", help="skip the detectors, which need HFODetector"
    )
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # use one core
    logging.getLogger("omni_fm").setLevel(logging.WARNING)
    mne.set_log_level("error")

    compare_features(arguments.rounds)
    if not arguments.features_only:
        with tempfile.TemporaryDirectory() as temporary:
            compare_detectors(Path(temporary), arguments.rounds)


if __name__ == "__main__":
    main()
