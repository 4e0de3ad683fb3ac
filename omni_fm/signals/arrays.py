"""Signals that are bare arrays: NumPy, MAT and text files, whose rate must be stated."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.recordings import Channel, Event, Segment
from omni_fm.tables.text import read_text, require_content

_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".asc")
GZIPPED_SUFFIXES = tuple(f"{suffix}.gz" for suffix in _TEXT_SUFFIXES)
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", *_TEXT_SUFFIXES, *GZIPPED_SUFFIXES)
MAX_TEXT_BYTES = 2**28
MAX_NPZ_BYTES = 2**32

_RATE = re.compile(r"fs|sfreq|srate|freq|sampl(e|ing)_?(rate|freq(uency)?)", re.I)


class ArraySignal:
    """A signal made from values of shape (channels, time)."""

    def __init__(
        self, values: np.ndarray, sfreq: float, names: Sequence[str] | None = None, unit: str = ""
    ) -> None:
        self._values = np.atleast_2d(values)
        count, samples = self._values.shape
        names = [f"ch{number + 1}" for number in range(count)] if names is None else names
        if len(names) != count:
            raise InputError(f"There are {len(names)} names for {count} channels. Give one each.")
        self.channels = [Channel(name, float(sfreq), unit) for name in names]
        self.segments = [Segment(0.0, samples / float(sfreq), 0.0)]
        self.annotations: list[Event] = []
        self.warnings: list[str] = []

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        return self._values[list(channels), start:stop].astype(np.float64)


def read_array(path: Path, variable: str | None = None) -> tuple[np.ndarray, list[str] | None]:
    """Return (channels, time), and the channels' names if the file has a row of them.

    In a text file a column is a channel. Elsewhere the longer axis is time.
    """
    return _read(path, variable)[:2]


def open_array(path: Path, sfreq: float | None, variable: str | None) -> ArraySignal:
    """Open an array at the rate that is given, or that a variable such as ``fs`` in it states."""
    values, names, stated = _read(path, variable)
    rate = sfreq or stated
    if not rate:
        raise InputError(f"{path} has no sampling rate in it. Give it with source.sfreq=HZ.")
    signal = ArraySignal(values, rate, names)
    for number, channel in enumerate(signal.channels):
        steps = np.diff(values[number, :1000].astype(float))
        # No signal rises all the time: this column is a clock or a counter.
        if len(steps) >= 32 and steps.min() > 0 and steps.max() < 2.1 * steps.min():
            signal.channels[number] = replace(channel, type="TIME")
            in_seconds = re.fullmatch(
                r"(t|time)([ _]?[(\[]?s(ec(onds)?)?[)\]]?)?", channel.name, re.I
            )
            stated = 1 / steps.mean() if in_seconds and steps.mean() < 0.1 else stated
    if stated and abs(stated / rate - 1) > 0.01:
        raise InputError(
            f"{path} shows a rate of {stated:g} Hz, but source.sfreq is {rate:g}. Correct one."
        )
    return signal


def _read(path: Path, variable: str | None) -> tuple[np.ndarray, list[str] | None, float | None]:
    require_content(path)
    if path.suffix.lower() not in (".npy", ".npz", ".mat"):
        return *_read_text(path), None
    try:
        variables = _variables(path)
        values = _pick(path, variables, variable)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as numbers ({error}). Save it again as a plain array."
        ) from None
    if values.ndim > 2 or values.dtype.kind not in "iuf" or values.size == 0:
        raise InputError(
            f"{path} holds {values.dtype} of shape {values.shape}. "
            "Save real numbers of shape (channels, time)."
        )
    values = np.atleast_2d(values)
    rates = [
        np.ravel(np.asarray(value)) for name, value in variables.items() if _RATE.fullmatch(name)
    ]
    stated = [
        float(r[0]) for r in rates if len(r) == 1 and r.dtype.kind in "iuf" and 1 <= r[0] <= 1e6
    ]
    return (
        (values.T if values.shape[0] > values.shape[1] else values),
        None,
        next(iter(stated), None),
    )


def _variables(path: Path) -> dict[str, object]:
    if path.suffix.lower() == ".npy":
        return {"": np.load(path, mmap_mode="r", allow_pickle=False)}
    if path.suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > MAX_NPZ_BYTES:
                raise InputError(f"{path} unpacks to more than 4 GiB. Save the signal as .npy.")
            return dict(archive)
    from pymatreader import read_mat

    with warnings.catch_warnings(action="ignore"):
        return dict(read_mat(path))


def _pick(path: Path, variables: dict[str, object], variable: str | None) -> np.ndarray:
    arrays = {
        name: value.squeeze()
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 1
    }
    if variable is not None and "" not in arrays:
        if variable not in arrays:
            raise InputError(f"{path}: {unknown('array', variable, arrays)}")
        return arrays[variable]
    if len(arrays) != 1:
        found = f"several arrays ({listing(arrays)})" if arrays else "no array of numbers"
        raise InputError(f"{path} holds {found}. Name the signal with source.variable=NAME.")
    return next(iter(arrays.values()))


def _without_empty_edges(text: str) -> str:
    """Remove the empty last rows and the empty last column that spreadsheets leave.

    An empty row between others stays, because it may stand for a missing sample.
    """
    end_of_last_row = text.find("\n", len(text.rstrip(",;\t \n")))
    if end_of_last_row >= 0:
        text = text[:end_of_last_row]
    if text.endswith((",", ";", "\t")) and text.count(text[-1] + "\n") == text.count("\n"):
        text = text[:-1].replace(text[-1] + "\n", "\n")
    return text


def _read_text(path: Path) -> tuple[np.ndarray, list[str] | None]:
    text = _without_empty_edges(read_text(path, MAX_TEXT_BYTES).strip("\n "))
    last = text[text.rfind("\n") + 1 :]
    delimiter = next((mark for mark in ";\t," if mark in last.strip()), None)
    first = text.partition("\n")[0]
    names = [name.strip().strip('"') for name in first.split(delimiter)]
    numbered = [name for name in names if name] == [str(n) for n in range(sum(map(bool, names)))]
    has_names = (numbered and len(names) > 1) or any(  # pandas numbers its columns
        re.match(r"(?!nan$|inf$)[^\W\d]", name, re.I) for name in names
    )
    if delimiter == "," and has_names and len(names) == 1:
        delimiter = ";"
    elif delimiter == "," and not has_names and not re.search(r"\.|,[^0-9]|,[0-9]+,", text):
        raise InputError(
            f"{path} could be two channels, or one with decimal commas. Add a first row that "
            "names each channel."
        )
    if delimiter in (";", "\t"):
        text = text.replace(",", ".")
    rest = text.partition("\n")[2]
    try:
        with warnings.catch_warnings(action="error"):
            values = np.loadtxt(
                io.StringIO(rest if has_names else text),
                delimiter=delimiter,
                quotechar='"',
                ndmin=2,
            )
    except (ValueError, UserWarning) as error:
        raise InputError(
            f"{path} is not a table of numbers ({str(error).split(';')[0]}). "
            "Save one row per sample and one column per channel."
        ) from None
    return values.T, names if has_names else None
