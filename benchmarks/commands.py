"""Measure whole commands, and make long recordings for them to read.

The scripts startup.py, sharding.py and prediction.py share this file. It imports only the standard
library, because the peak memory of a child process starts from that of its parent.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

# An EDF header begins with a part of fixed size, which holds numbers as text in these fields.
_FIXED_HEADER_BYTES = 256
_HEADER_SIZE_FIELD = slice(184, 192)
_N_RECORDS_FIELD = slice(236, 244)


class Cost(NamedTuple):
    """The elapsed time of a command, and the peak memory of the largest of its processes."""

    seconds: float
    peak_megabytes: float


def measure_python(*arguments: object) -> Cost:
    """Run Python with these arguments, discard its output, and return what the command cost."""
    start_time = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    # Unlike process.wait, os.wait4 also reports the memory that the process used.
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Cost(time.perf_counter() - start_time, kibibytes_to_megabytes(usage.ru_maxrss))


def kibibytes_to_megabytes(kibibytes: int) -> float:
    """Convert from the unit in which Linux reports memory to the one that the scripts print."""
    return kibibytes * 1024 / 1e6


def repeat_edf(source_path: Path, target_path: Path, n_repeats: int) -> None:
    """Write a longer EDF file, which holds the signals of the source ``n_repeats`` times."""
    with source_path.open("rb") as source, target_path.open("wb") as target:
        header = bytearray(source.read(_FIXED_HEADER_BYTES))
        header += source.read(int(header[_HEADER_SIZE_FIELD]) - _FIXED_HEADER_BYTES)
        n_records = int(header[_N_RECORDS_FIELD]) * n_repeats
        header[_N_RECORDS_FIELD] = f"{n_records:<8}".encode()
        target.write(header)
        for _ in range(n_repeats):
            source.seek(len(header))
            shutil.copyfileobj(source, target)
