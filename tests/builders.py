"""Small generated inputs. EDF is written byte by byte here, so that it can be made wrong."""

import importlib
import inspect
import json
import os
import re
import shlex
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import omni_fm

SMALL_MODEL = {"model.width": 16, "model.layers": 2, "model.heads": 2}
SMALL_TRAIN = {
    "train.steps": 8,
    "train.batch_size": 12,
    "train.warmup_steps": 2,
    "train.precision": "fp32",
    "train.log_every": 1,
    "train.validate_every": 4,
    "train.validation_windows": 50,
    "train.checkpoint_every": 4,
}
# Learns a planted sign from nothing, in a second or two.
QUICK_LEARNER = {
    "model": {"name": "epint", "width": 32, "layers": 1, "heads": 2, "patch": 128, "dropout": 0},
    "adapter": "scratch",
    "train.steps": 120,
    "train.batch_size": 32,
    "train.lr": 0.005,
    "train.warmup_steps": 10,
    "train.precision": "fp32",
    "train.validate_every": 40,
    "train.validation_windows": 256,
}
SCALP = ["Fp1", "Fp2", "Cz"]


def noise(seconds, sfreq=256, channels=3, seed=0):
    """Return (channels, time) of about 20 µV, in steps of 0.1 µV."""
    random = np.random.default_rng(seed)
    return np.round(random.normal(0, 20, (channels, round(seconds * sfreq))), 1)


def tone(frequency, seconds, sfreq, amplitude=100.0):
    return amplitude * np.sin(2 * np.pi * frequency * np.arange(round(seconds * sfreq)) / sfreq)


def write_edf(
    path,
    signals,
    names=SCALP,
    sfreq=256,
    unit="uV",
    limit="3276.7",
    stamps=None,
    notes=(),
    header=None,
    bdf=False,
):
    """Write records of 1 s. ``signals`` are in µV, and ``limit`` is 3,276.7 µV in ``unit``.

    ``sfreq`` and ``unit`` may be lists. ``stamps`` are the records' times, which make it EDF+D.
    ``notes`` are (onset, duration, bytes). ``header`` overrides fields of the fixed header.
    """
    count, width = len(signals), 3 if bdf else 2
    rates = sfreq if isinstance(sfreq, list) else [sfreq] * count
    units = unit if isinstance(unit, list) else [unit] * count
    records = len(signals[0]) // rates[0]
    full = 32767 * 256 if bdf else 32767
    columns = [
        [name, "", channel_unit, f"-{limit}", limit, -full, full, "", rate, ""]
        for name, channel_unit, rate in zip(names, units, rates, strict=False)
    ]
    digital = [np.clip(np.rint(np.asarray(s) / 3276.7 * full), -full, full) for s in signals]
    stored = [
        values.astype("<i4").view(np.uint8).reshape(-1, 4)[:, :width].reshape(records, -1)
        for values in digital
    ]
    if stamps is not None or notes:
        lists = [f"+{at:g}\x14\x14\0".encode() for at in stamps or range(records)]
        for onset, duration, text in notes:
            lists[0] += f"+{onset:g}\x15{duration:g}\x14".encode() + text + b"\x14\0"
        padded = b"".join(entry.ljust(120 * width, b"\0") for entry in lists)
        stored.append(np.frombuffer(padded, np.uint8).reshape(records, -1))
        columns.append(["EDF Annotations", "", "", -1, 1, -32768, 32767, "", 120, ""])
    fixed = {
        "version": "\xffBIOSEMI" if bdf else "0",
        "patient": "X X X X",
        "recording": "Startdate X X X X",
        "date": "01.01.85",
        "time": "00.00.00",
        "bytes": 256 * (len(columns) + 1),
        "reserved": "EDF+D" if stamps else "EDF+C" if notes else "",
        "records": records,
        "duration": 1,
        "signals": len(columns),
    } | (header or {})

    def field(value, size):
        raw = value if isinstance(value, bytes) else str(value).encode("latin-1")
        return raw.ljust(size)[:size]

    content = list(map(field, fixed.values(), (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)))
    for position, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        content += [field(column[position], size) for column in columns]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(b"".join(content) + np.hstack(stored).tobytes())
    return Path(path)


def sharded(source, out=None, *, spec=None, **settings):
    """Shard with the notch off, unless it is given, and open the result."""
    out = out or Path(source).parent / f"{Path(source).name}-shards"
    overrides = {key.replace("__", "."): value for key, value in settings.items()}
    omni_fm.shard(source, out, spec=spec, overrides={"notch": "off"} | overrides)
    return omni_fm.open_shards(out)


@contextmanager
def without_run_pages():
    """Leave out the ``report.html`` of each run in this process, and the t-SNE that it shows.

    The page takes most of a short run's time. The pages of other commands are still written.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("omni_fm.report.run.write_report", lambda *_: None)
        patch.setattr("omni_fm.finetuning.fold_scoring.tsne_map", lambda x, seed: x[:, :2])
        yield


def trace(shards, channel):
    """Join one channel's windows, in order of time."""
    rows = shards.index[shards.index["channel"] == channel].sort_values("onset").index
    return shards.read(rows).ravel()


def files(folder):
    """Map the visible files below a folder to their bytes."""
    found = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def logged(run, name="metrics.jsonl", key="loss"):
    lines = (Path(run) / name).read_text().splitlines()
    return {entry["step"]: entry[key] for entry in map(json.loads, lines)}


def pairs(overrides):
    return [f"{key}={value}" for key, value in overrides.items()]


def import_compiling_lazily(name):
    """Import a library so that numba compiles each of its functions only when it is called.

    antropy and mne-features give numba their functions' signatures, so it would compile them all
    on import. That takes about ten seconds for each library, in every process that collects tests.
    """
    import numba

    jit = numba.jit

    def jit_without_signatures(function_or_signatures=None, **options):
        if inspect.isfunction(function_or_signatures):
            return jit(function_or_signatures, **options)
        return jit(**options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba, "jit", jit_without_signatures)
        return importlib.import_module(name)


def python_path_with(folder):
    """Return a value of PYTHONPATH that puts a folder before those that are there already."""
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


def code_blocks(page):
    """Return a Markdown page's blocks of ``sh`` and ``python``, each with its language."""
    return re.findall(r"^```(sh|python)\n(.*?)^```", Path(page).read_text("utf-8"), re.M | re.S)


def commands_in(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]
