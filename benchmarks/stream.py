"""Measure how fast shuffled windows stream from a shard set, and how fast a huge one starts.

    python benchmarks/stream.py [--rounds 5]

A shard set is a folder of tar files (the shards), with a manifest and tables that describe them.
Each sample in a shard is a block of many windows. The baseline is a plain WebDataset with one
window in each sample. Both read the same simulated windows from the page cache on one core,
shuffle them, and deliver float32 batches of 256.

The huge shard set has 30 million windows. Its manifest and tables have the full size, but its
shards are hard links to those of the small set. It has no index (the table with a row for each
window), because streaming must work without one.
"""

import argparse
import json
import logging
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import webdataset

import omni_fm
from commands import kibibytes_to_megabytes

BATCH_SIZE = 256
MIN_WINDOWS_IN_HUGE_SET = 30_000_000

# Reads one batch at a given step, and prints the peak memory of its process in KiB.
FIRST_BATCH_SCRIPT = r"""
import re
import sys

import omni_fm

shard_set = omni_fm.open_shards(sys.argv[1])
next(shard_set.stream(1024, start_step=int(sys.argv[2]), epochs=None))
with open("/proc/self/status") as status:
    print(re.search(r"VmHWM:\s*(\d+)", status.read())[1])
"""


def write_plain_webdataset(shard_set: omni_fm.ShardSet, folder: Path) -> list[str]:
    """Copy the windows to tar files with one window in each sample, and return their paths."""
    with webdataset.ShardWriter(str(folder / "%03d.tar"), maxcount=2000, verbose=0) as writer:
        for row, metadata in enumerate(shard_set.index.to_dict("records")):
            window = shard_set.read([row])[0].astype(np.float16)
            writer.write({"__key__": f"{row:08}", "npy": window, "json": metadata})
    return sorted(str(path) for path in folder.glob("*.tar"))


def repeat_table(table: pd.DataFrame, n_copies: int) -> pd.DataFrame:
    """Join copies of a table. Each copy's number goes before its names, to keep them unique."""
    name_columns = [column for column in ("shard", "recording", "subject") if column in table]
    copies = []
    for number in range(n_copies):
        new_names = {column: f"{number}-" + table[column] for column in name_columns}
        copies.append(table.assign(**new_names))
    return pd.concat(copies)


def write_huge_shard_set(small_folder: Path, huge_folder: Path) -> int:
    """Repeat a small shard set until it is huge, and return the new number of windows."""
    manifest = json.loads((small_folder / "manifest.json").read_text())
    counts = manifest["counts"]
    n_copies = math.ceil(MIN_WINDOWS_IN_HUGE_SET / counts["windows"])
    huge_folder.mkdir()

    for name in ("blocks", "recordings", "subjects"):
        table = pd.read_parquet(small_folder / f"{name}.parquet")
        repeat_table(table, n_copies).to_parquet(huge_folder / f"{name}.parquet", index=False)
        counts[name] *= n_copies
    counts["windows"] *= n_copies

    linked_shards = []
    for number in range(n_copies):
        for shard in manifest["shards"]:
            link_name = f"{number}-{shard['file']}"
            os.link(small_folder / shard["file"], huge_folder / link_name)
            linked_shards.append(shard | {"file": link_name})
    manifest["shards"] = linked_shards

    (huge_folder / "manifest.json").write_text(json.dumps(manifest))
    return int(counts["windows"])


def windows_per_second(batches: Iterable[np.ndarray]) -> float:
    start_time = time.perf_counter()
    n_windows = sum(map(len, batches))
    return n_windows / (time.perf_counter() - start_time)


def compare_speeds(shard_folder: Path, plain_tars: list[str], n_rounds: int) -> None:
    """Read the shard set and the plain WebDataset in turns, and print their median speeds."""
    stream_speeds = []
    plain_speeds = []
    for seed in range(n_rounds):
        # Open the shard set in every round, so that each block's checksum is verified again.
        stream = omni_fm.open_shards(shard_folder).stream(BATCH_SIZE, seed)
        stream_batches = (batch.signals for batch in stream)
        samples = webdataset.WebDataset(plain_tars, shardshuffle=100).shuffle(1000).decode()
        plain_batches = (
            windows.astype(np.float32) for (windows,) in samples.to_tuple("npy").batched(BATCH_SIZE)
        )
        stream_speeds.append(windows_per_second(stream_batches))
        plain_speeds.append(windows_per_second(plain_batches))
    ratios = np.divide(stream_speeds, plain_speeds)
    print(
        f"stream {statistics.median(stream_speeds):,.0f} windows/s, "
        f"one window per sample {statistics.median(plain_speeds):,.0f}, "
        f"ratio {np.median(ratios):.1f}"
    )


def measure_first_batch(shard_folder: Path, n_windows: int, step: int) -> None:
    """Print the time and memory that a new process needs to get the batch at a training step."""
    command = [sys.executable, "-c", FIRST_BATCH_SCRIPT, str(shard_folder), str(step)]
    start_time = time.perf_counter()
    peak_megabytes = kibibytes_to_megabytes(int(subprocess.check_output(command)))
    seconds = time.perf_counter() - start_time
    print(
        f"{n_windows:,} windows, batch at step {step:,}: {seconds:.1f} s, {peak_megabytes:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=5, help="how often each reader is timed")
    arguments = parser.parse_args()
    logging.getLogger("omni_fm").setLevel(logging.WARNING)

    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        small_folder = root / "small"
        huge_folder = root / "huge"
        cohort = omni_fm.simulate(root / "cohort", ieeg=0, channels=19, scalp_seconds=1800)
        omni_fm.shard(cohort, small_folder)
        plain_tars = write_plain_webdataset(omni_fm.open_shards(small_folder), root)
        n_windows = write_huge_shard_set(small_folder, huge_folder)

        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # use one core from here on
        compare_speeds(small_folder, plain_tars, arguments.rounds)
        # The later step is that of a run which resumes from a checkpoint.
        for step in (0, 100_000):
            measure_first_batch(huge_folder, n_windows, step)


if __name__ == "__main__":
    main()
