"""The shuffled stream beside one-window-per-sample WebDataset, and its start on a huge set.

    python benchmarks/stream.py [--rounds 5]

Both read the same simulated windows from the page cache on one core, shuffle them, and deliver
float32 batches of 256. The huge set has 30 million windows: its shards are hard links to the
small set's, under a manifest and tables of the full size. It has no index, which the stream must
not need.
"""

import argparse
import json
import logging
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

BATCH = 256
HUGE = 30_000_000
FIRST_BATCH = """
import re, sys, omni_fm
next(omni_fm.open_shards(sys.argv[1]).stream(1024, start_step=int(sys.argv[2]), epochs=None))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def one_per_sample(shards: omni_fm.ShardSet, folder: Path) -> list[str]:
    with webdataset.ShardWriter(str(folder / "%03d.tar"), maxcount=2000, verbose=0) as writer:
        for row, about in enumerate(shards.index.to_dict("records")):
            window = shards.read([row])[0].astype(np.float16)
            writer.write({"__key__": f"{row:08}", "npy": window, "json": about})
    return sorted(map(str, folder.glob("*.tar")))


def rate(batches: Iterable[np.ndarray]) -> float:
    began = time.perf_counter()
    return sum(map(len, batches)) / (time.perf_counter() - began)


def enlarged(small: Path, out: Path) -> int:
    manifest = json.loads((small / "manifest.json").read_text())
    copies = -(-HUGE // manifest["counts"]["windows"])
    out.mkdir()
    for name in ("blocks", "recordings", "subjects"):
        table = pd.read_parquet(small / f"{name}.parquet")
        renamed = [column for column in ("shard", "recording", "subject") if column in table]
        pieces = (table.assign(**{c: f"{n}-" + table[c] for c in renamed}) for n in range(copies))
        pd.concat(pieces).to_parquet(out / f"{name}.parquet", index=False)
        manifest["counts"][name] *= copies
    manifest["counts"]["windows"] *= copies
    originals, manifest["shards"] = manifest["shards"], []
    for number in range(copies):
        for shard in originals:
            manifest["shards"].append(shard | {"file": f"{number}-{shard['file']}"})
            os.link(small / shard["file"], out / manifest["shards"][-1]["file"])
    (out / "manifest.json").write_text(json.dumps(manifest))
    return int(manifest["counts"]["windows"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    logging.getLogger("omni_fm").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        cohort = omni_fm.simulate(root / "cohort", ieeg=0, channels=19, scalp_seconds=1800)
        omni_fm.shard(cohort, root / "S")
        tars = one_per_sample(omni_fm.open_shards(root / "S"), root)
        windows = enlarged(root / "S", root / "huge")
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

        rates = []
        for seed in range(rounds):
            # Opened anew, so that every block's checksum is verified again.
            ours = (batch.signals for batch in omni_fm.open_shards(root / "S").stream(BATCH, seed))
            peer = webdataset.WebDataset(tars, shardshuffle=100).shuffle(1000).decode()
            batches = (batch[0].astype(np.float32) for batch in peer.to_tuple("npy").batched(BATCH))
            rates.append((rate(ours), rate(batches)))
        own, other = map(statistics.median, zip(*rates, strict=True))
        ratio = statistics.median(a / b for a, b in rates)
        print(f"stream {own:,.0f} windows/s, one window per sample {other:,.0f}, ratio {ratio:.1f}")

        for step in (0, 100_000):
            began = time.perf_counter()
            command = [sys.executable, "-c", FIRST_BATCH, str(root / "huge"), str(step)]
            peak = int(subprocess.check_output(command)) * 1024 / 1e6
            seconds = time.perf_counter() - began
            print(f"{windows:,} windows, batch at step {step:,}: {seconds:.1f} s, {peak:.0f} MB")


if __name__ == "__main__":
    main()
