"""Compare the time of `omni-fm predict` with that of the network alone, and measure its memory.

    python benchmarks/prediction.py [--rounds 3] [--hours 10]

The input is a simulated EDF file of 20 scalp channels and one hour at 256 Hz, with line noise and
a seizure. `predict` is timed as a whole command: it starts, reads, filters and writes its files.

The baseline, which is printed as "bare", is the forward passes alone. It runs the same epint-base
network on the same number of windows, which are already in memory. It uses the fastest of three
batch sizes, and is timed from its first batch to its last.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from commands import Cost, measure_python, repeat_edf

# These two scripts run in separate processes to keep the present one small. The peak memory of
# every command that is measured starts from the peak of the present process.

# Writes a fine-tuned seizure detector to ROOT/run, and the recording to ROOT/hour.edf.
PREPARE_SCRIPT = """
import logging
import sys

import edfio
import numpy as np

import omni_fm
from omni_fm.simulation import waveforms
from omni_fm.simulation.subject import SCALP_CHANNELS

logging.getLogger("omni_fm").setLevel(logging.ERROR)
root = sys.argv[1]
cohort = omni_fm.simulate(root + "/cohort", scalp=6, ieeg=0, channels=4)
omni_fm.shard(cohort, root + "/shards")
omni_fm.finetune("seizure-detection", root + "/shards", root + "/run", overrides=["model=epint"])

rng = np.random.default_rng(1)
sfreq = 256
n_times = 3600 * sfreq
seizure_samples = slice(1800 * sfreq, 1860 * sfreq)
channels = []
for name in (*SCALP_CHANNELS, "Oz"):
    signal = waveforms.background(rng, n_times, sfreq, exponent=1.5)
    signal += 0.3 * np.sin(2 * np.pi * 50 * np.arange(n_times) / sfreq)
    signal[seizure_samples] += 2 * waveforms.seizure(rng, sfreq, seconds=60, frequency=6)
    channel = edfio.EdfSignal(
        20 * signal, sfreq, label=name, physical_dimension="uV", physical_range=(-1000, 1000)
    )
    channels.append(channel)
edfio.Edf(channels).write(root + "/hour.edf")
"""

# Prints the seconds that the forward passes take.
FORWARD_PASSES_SCRIPT = """
import sys
import time

import torch

import omni_fm

network = omni_fm.load_model(sys.argv[1]).network
# In one hour, each of the 20 channels has 300 windows of 12 s at 256 Hz.
windows = torch.randn(20 * 300, 1, 12 * 256)

def time_batches(batches):
    start_time = time.perf_counter()
    with torch.inference_mode():
        for batch in batches:
            network(batch, torch.full((len(batch),), 256.0))
    return time.perf_counter() - start_time

time_batches([windows[:64]])  # warm up
batch_size = min((32, 128, 512), key=lambda size: time_batches(windows[:512].split(size)))
print(time_batches(windows.split(batch_size)))
"""


def measure_prediction(run: Path, recording: Path, out: Path) -> Cost:
    """Run `omni-fm predict`. Earlier output is deleted, or the command would resume from it."""
    shutil.rmtree(out, ignore_errors=True)
    return measure_python("-m", "omni_fm", "predict", run, recording, "--out", out)


def time_forward_passes(run: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", FORWARD_PASSES_SCRIPT, run]))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=3, help="how often the one hour is timed")
    parser.add_argument(
        "--hours", type=int, default=10, help="the length of a second recording; 1 skips it"
    )
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        run = root / "run"
        out = root / "out"
        measure_python("-c", PREPARE_SCRIPT, root)

        ratios = []
        for _ in range(arguments.rounds):
            seconds, peak_megabytes = measure_prediction(run, root / "hour.edf", out)
            bare_seconds = time_forward_passes(run)
            ratios.append(seconds / bare_seconds)
            print(
                f"1 hour: {seconds:.1f} s and {peak_megabytes:.0f} MB, bare {bare_seconds:.1f} s",
                flush=True,
            )
        print(f"ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")

        if arguments.hours > 1:
            repeat_edf(root / "hour.edf", root / "long.edf", arguments.hours)
            seconds, peak_megabytes = measure_prediction(run, root / "long.edf", out)
            print(f"{arguments.hours} hours: {seconds:.1f} s and {peak_megabytes:.0f} MB")


if __name__ == "__main__":
    main()
