"""Compare omni-fm's Morlet transform with a full-length inverse FFT for each frequency.

    python benchmarks/morlet.py [--rounds 9]

Both use torch in single precision. They transform noise at 1,000 Hz, at 224 frequencies from 10 to
300 Hz. The script prints their speed, the difference between their results, and their memory.

To keep the comparison fair, the baseline computes the spectra of its wavelets in advance, and pads
no more than it must. It has two forms, and omni-fm's speed is compared with the faster one. The
form "at once" transforms all frequencies together. The form "one at a time" needs little memory
besides its output, so no transform can use half as much.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from commands import kibibytes_to_megabytes
from omni_fm.signals import Morlet

SFREQ = 1000
FREQUENCIES = np.linspace(10, 300, 224)
# The baseline uses the same two values as Morlet.
CYCLES = 3  # the SD of a wavelet's Gaussian envelope, in cycles of its frequency
GAUSSIAN_SDS = 4.25  # an envelope counts as zero this far from its centre

BASELINES = ("at once", "one at a time")
METHODS = ("omni-fm", *BASELINES)

# From signals (n_windows, n_times) to magnitudes (n_windows, n_frequencies, n_output_times).
Transform = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Case:
    """The size of an input, and the arguments ``crop`` and ``times`` of ``Morlet``."""

    n_windows: int
    n_times: int
    crop: float | None = None
    n_output_times: int | None = None


CASES = {
    "HFO images": Case(n_windows=32, n_times=2000, crop=0.57, n_output_times=224),
    "one-minute segments": Case(n_windows=4, n_times=60_000),
}
MEMORY_CASE = "one-minute segments"


def make_transform(method: str, case: Case, n_times: int) -> Transform:
    """Build one of the ``METHODS`` for windows of ``n_times`` samples."""
    morlet = Morlet(SFREQ, FREQUENCIES, crop=case.crop, times=case.n_output_times)
    if method == "omni-fm":
        return morlet

    # Both of these are in samples. An output time can lie between two samples.
    output_times = torch.tensor(morlet.instants(n_times))
    envelope_sds = torch.tensor(CYCLES * SFREQ / FREQUENCIES, dtype=torch.float32)[:, None]
    # Pad just enough that the longest wavelet does not wrap around at the last output time.
    n_samples_reached = int(output_times[-1] + GAUSSIAN_SDS * envelope_sds[0])
    fft_size = next_fast_len(max(n_times, n_samples_reached), real=True)

    # The spectrum of each wavelet, (n_frequencies, fft_size), is a Gaussian of unit energy.
    distances = torch.fft.fftfreq(fft_size) - torch.tensor(FREQUENCIES / SFREQ).float()[:, None]
    scales = (2 * np.pi**0.5 * envelope_sds).sqrt()
    gains = torch.exp(-2 * (np.pi * envelope_sds * distances) ** 2) * scales
    gains[gains < 1e-20] = 0  # arithmetic on denormal numbers is slow

    # Only the samples from start to stop are needed for the output times.
    start = int(output_times[0].floor())
    stop = int(output_times[-1].ceil()) + 1
    previous_samples = output_times.floor().long() - start

    def transform(signals: Tensor) -> Tensor:
        spectra = torch.fft.fft(signals, fft_size)
        if method == "at once":
            magnitudes = torch.fft.ifft(spectra[:, None] * gains)[..., start:stop].abs()
        else:
            magnitudes = signals.new_empty(len(signals), len(gains), stop - start)
            for row, gain in enumerate(gains):
                magnitudes[:, row] = torch.fft.ifft(spectra * gain)[:, start:stop].abs()
        if case.n_output_times is None:
            return magnitudes
        # Interpolate between the two samples around each output time.
        before = magnitudes[..., previous_samples]
        after = magnitudes[..., previous_samples + 1]
        return before.lerp(after, (output_times % 1).float())

    return transform


def measure_memory(method: str, case_name: str) -> float:
    """Run ``print_added_memory`` in a new process, and return its result in MB."""
    command = [sys.executable, __file__, "--memory", method, case_name]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def print_added_memory(method: str, case_name: str) -> None:
    """Print how many MB one transform and its output add to the peak memory of this process."""
    case = CASES[case_name]
    # A small call comes first, so that the memory which torch takes on first use is not counted.
    make_transform(method, case, n_times=2000)(torch.randn(1, 2000))
    peak_before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    make_transform(method, case, case.n_times)(torch.randn(case.n_windows, case.n_times))
    peak_after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(kibibytes_to_megabytes(peak_after - peak_before))


def largest_difference(transforms: dict[str, Transform], signals: Tensor) -> float:
    """Return the largest RMS difference between omni-fm and a baseline, over the mean magnitude."""
    magnitudes = transforms["omni-fm"](signals)
    differences = []
    for baseline in BASELINES:
        expected = transforms[baseline](signals)
        rms_difference = (magnitudes - expected).square().mean().sqrt()
        differences.append(float(rms_difference / expected.mean()))
    return max(differences)


def compare_speeds(case_name: str, n_rounds: int) -> None:
    """Time the methods in turns, and print the time that each takes for one window."""
    case = CASES[case_name]
    signals = torch.randn(case.n_windows, case.n_times)
    transforms = {method: make_transform(method, case, case.n_times) for method in METHODS}
    difference = largest_difference(transforms, signals)  # this also warms up every method

    seconds: dict[str, list[float]] = {method: [] for method in METHODS}
    for _ in range(n_rounds):
        for method, transform in transforms.items():
            start_time = time.perf_counter()
            transform(signals)
            seconds[method].append((time.perf_counter() - start_time) / case.n_windows)

    medians = {method: statistics.median(seconds[method]) for method in METHODS}
    faster_baseline = min(BASELINES, key=lambda baseline: medians[baseline])
    ratios = np.divide(seconds[faster_baseline], seconds["omni-fm"])
    timings = [f"{method} {1e3 * medians[method]:.2f} ms" for method in METHODS]
    print(f"{case_name}: {', '.join(timings)}")
    print(f"  {np.median(ratios):.1f} times as fast ({ratios.min():.1f} to {ratios.max():.1f})")
    print(f"  the results differ by {difference:.2%} RMS")


def print_memory_comparison(megabytes: dict[str, float]) -> None:
    peaks = [f"{method} {megabytes[method]:.0f}" for method in METHODS]
    print(f"peak MB for the segments: {', '.join(peaks)}")
    for baseline in BASELINES:
        print(f"  {megabytes['omni-fm'] / megabytes[baseline]:.2f} of the memory of {baseline}")
    case = CASES[MEMORY_CASE]
    output_bytes = torch.float32.itemsize * case.n_windows * case.n_times * len(FREQUENCIES)
    print(f"  the output alone is {output_bytes / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=9, help="how often each method is timed")
    parser.add_argument("--memory", nargs=2, help=argparse.SUPPRESS)  # for measure_memory
    arguments = parser.parse_args()
    if arguments.memory:
        print_added_memory(*arguments.memory)
        return

    # Memory is measured first, because a child process starts with the peak of its parent.
    megabytes = {method: measure_memory(method, MEMORY_CASE) for method in METHODS}
    torch.manual_seed(0)
    for case_name in CASES:
        compare_speeds(case_name, arguments.rounds)
    print_memory_comparison(megabytes)


if __name__ == "__main__":
    main()
