"""Time `omni-fm predict` with a seizure detector on a day of EEG, against its forward passes.

    python benchmarks/detector_day.py MODEL [--hours 24]

MODEL is the folder that `real_eeg.py --only detector` makes. The input is a simulated EDF file at
256 Hz with the 19 electrodes of the 10-20 system, which give 18 channels. It repeats one hour with
line noise and a seizure. `predict` is timed as a whole command, on that hour and on the day.

The baseline, which is printed as "bare", is the encoder's forward passes alone, on as many windows
as the day has. They are already in memory, and it uses the fastest of three batch sizes. Half of
the passes run before `predict` and half after it, in case the machine's speed drifts.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from commands import measure_python, repeat_edf

# These two scripts run in separate processes to keep the present one small. The peak memory of
# every command that is measured starts from the peak of the present process.
PREPARE_SCRIPT = """
import sys

import edfio
import numpy as np

from omni_fm.simulation import waveforms

rng = np.random.default_rng(1)
sfreq = 256
times = np.arange(3600 * sfreq) / sfreq
channels = []
for name in "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz".split():
    signal = waveforms.background(rng, len(times), sfreq, exponent=1.5)
    signal += 0.3 * rng.random() * np.sin(2 * np.pi * 50 * times)
    signal[1800 * sfreq : 1860 * sfreq] += 4 * waveforms.seizure(rng, sfreq, 60, rng.uniform(4, 7))
    channel = edfio.EdfSignal(
        20 * signal, sfreq, label=name, physical_dimension="uV", physical_range=(-1000, 1000)
    )
    channels.append(channel)
edfio.Edf(channels).write(sys.argv[1])
"""

# Prints the seconds that the forward passes of some hours take.
FORWARD_PASSES_SCRIPT = """
import sys
import time

import torch

import omni_fm
from omni_fm.inference.model import config_of

model = omni_fm.load_model(sys.argv[1])
settings = config_of(model).preprocessing[0]
half_hour = 20 * torch.randn(18 * round(1800 / settings.stride), 1, settings.samples)

def time_passes(batch_size):
    start_time = time.perf_counter()
    with torch.inference_mode():
        for batch in half_hour.split(batch_size):
            model.network.encoder.embed(batch, torch.full((len(batch),), settings.sfreq))
    return time.perf_counter() - start_time

time_passes(128)  # warm up
batch_size = min((32, 128, 512), key=time_passes)
print(sum(time_passes(batch_size) for _ in range(round(2 * float(sys.argv[2])))))
"""


def time_forward_passes(model: Path, hours: float) -> float:
    command = [sys.executable, "-c", FORWARD_PASSES_SCRIPT, str(model), str(hours)]
    return float(subprocess.check_output(command))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model", type=Path, metavar="MODEL", help="a seizure detector's folder")
    parser.add_argument("--hours", type=int, default=24, help="the length of the long recording")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        measure_python("-c", PREPARE_SCRIPT, root / "hour.edf")
        repeat_edf(root / "hour.edf", root / "day.edf", arguments.hours)
        predict = ["-m", "omni_fm", "predict", arguments.model]
        hour = measure_python(*predict, root / "hour.edf", "--out", root / "hour")
        print(f"1 hour: {hour.seconds:.1f} s and {hour.peak_megabytes:.0f} MB", flush=True)
        bare_seconds = time_forward_passes(arguments.model, arguments.hours / 2)
        day = measure_python(*predict, root / "day.edf", "--out", root / "day")
        bare_seconds += time_forward_passes(arguments.model, arguments.hours / 2)
        print(
            f"{arguments.hours} hours: {day.seconds:.1f} s and {day.peak_megabytes:.0f} MB, "
            f"bare {bare_seconds:.1f} s, ratio {day.seconds / bare_seconds:.2f}"
        )


if __name__ == "__main__":
    main()
