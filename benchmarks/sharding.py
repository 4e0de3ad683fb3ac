"""Compare the speed and memory of `omni-fm shard` with those of the usual MNE pipeline.

    python benchmarks/sharding.py [--files 8] [--rounds 3]

`omni-fm shard` cuts recordings into windows, and stores them in a folder called a shard set. The
MNE script loads each file in turn, applies a notch filter, cuts epochs of 3 s and resamples them
to 1,024 Hz. It writes nothing, whereas omni-fm also writes its shard set.

The input is a generated EDF file of 64 channels and 10 minutes at 2 kHz. Both programs are timed
as whole commands, with their start-up.
"""

import argparse
import os
import shutil
import statistics
import tempfile
from pathlib import Path

from commands import Cost, measure_python, repeat_edf

MNE_SCRIPT = """
import sys

import mne

mne.set_log_level("error")
for path in sys.argv[1:]:
    raw = mne.io.read_raw_edf(path, preload=True).notch_filter(60)
    mne.make_fixed_length_epochs(raw, duration=3, preload=True).resample(1024).get_data()
"""

# This runs in a separate process to keep the present one small. The peak memory of every command
# that is measured starts from the peak of the present process.
WRITE_EDF_SCRIPT = """
import sys

import edfio
import numpy as np

rng = np.random.default_rng(0)
sfreq = 2000
n_times = 600 * sfreq
line_noise = 20 * np.sin(2 * np.pi * 60 * np.arange(n_times) / sfreq)
channels = [
    edfio.EdfSignal(
        line_noise + rng.normal(0, 50, n_times),
        sfreq,
        label=f"G{number}",
        physical_dimension="uV",
        physical_range=(-3000, 3000),
    )
    for number in range(1, 65)
]
edfio.Edf(channels).write(sys.argv[1])
"""


def measure_sharding(source: Path, out: Path) -> Cost:
    """Shard a file or folder. Earlier output is deleted, or the command would resume from it."""
    shutil.rmtree(out, ignore_errors=True)
    return measure_python("-m", "omni_fm", "shard", source, "--out", out, "--modality", "ieeg")


def median_cost(costs: list[Cost]) -> Cost:
    return Cost(
        seconds=statistics.median(cost.seconds for cost in costs),
        peak_megabytes=statistics.median(cost.peak_megabytes for cost in costs),
    )


def compare(title: str, source: Path, files: list[Path], out: Path, n_rounds: int) -> None:
    """Run omni-fm on ``source`` and MNE on the ``files`` in it, in turns, and print the medians."""
    omni_fm_costs = []
    mne_costs = []
    for _ in range(n_rounds):
        omni_fm_costs.append(measure_sharding(source, out))
        mne_costs.append(measure_python("-c", MNE_SCRIPT, *files))
    omni_fm_cost = median_cost(omni_fm_costs)
    mne_cost = median_cost(mne_costs)
    print(
        f"{title}: omni-fm {omni_fm_cost.seconds:.2f} s and {omni_fm_cost.peak_megabytes:.0f} MB, "
        f"MNE {mne_cost.seconds:.1f} s and {mne_cost.peak_megabytes:.0f} MB, "
        f"ratio {mne_cost.seconds / omni_fm_cost.seconds:.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--files", type=int, default=8, help="how many files the folder holds")
    parser.add_argument("--rounds", type=int, default=3, help="how often each command is timed")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, "folder")
        long_file = Path(temporary, "long.edf")
        out = Path(temporary, "shards")

        folder.mkdir()
        files = [folder / f"{number}.edf" for number in range(arguments.files)]
        first_file = files[0]
        measure_python("-c", WRITE_EDF_SCRIPT, first_file)
        for file in files[1:]:
            shutil.copy(first_file, file)
        repeat_edf(first_file, long_file, n_repeats=10)
        os.sync()  # finish writing to the disk now, and not while a command is timed

        compare("one file", first_file, [first_file], out, arguments.rounds)
        compare("folder", folder, files, out, arguments.rounds)
        seconds, peak_megabytes = measure_sharding(long_file, out)
        print(f"one file of 100 minutes: omni-fm {seconds:.1f} s and {peak_megabytes:.0f} MB")


if __name__ == "__main__":
    main()
