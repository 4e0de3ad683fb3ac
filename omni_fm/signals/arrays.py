"""Read signals that are stored as plain arrays: NumPy, MATLAB and text files.

These files have no EEG header. So the sampling rate must come from the user or from a variable
in the file, the unit is unknown, and only text files can name their channels.

A *clock* is a column of time stamps or sample numbers. It gets the channel type "TIME", so that it
is not taken for EEG. A *source* is a plugin that finds and reads recordings.
"""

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

_BINARY_SUFFIXES = (".npy", ".npz", ".mat")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".asc")
GZIPPED_SUFFIXES = tuple(f"{suffix}.gz" for suffix in _TEXT_SUFFIXES)
ARRAY_SUFFIXES = (*_BINARY_SUFFIXES, *_TEXT_SUFFIXES, *GZIPPED_SUFFIXES)
MAX_TEXT_BYTES = 2**28
MAX_NPZ_BYTES = 2**32

_SFREQ_VARIABLE = re.compile(r"fs|sfreq|srate|freq|sampl(e|ing)_?(rate|freq(uency)?)", re.I)
_SFREQ_TOLERANCE = 0.01  # how far the file's sampling rate may differ from the user's, as a ratio
_TIME_COLUMN = re.compile(r"(t|time)([ _]?[(\[]?s(ec(onds)?)?[)\]]?)?", re.I)
# With longer steps (below 10 Hz), a time column is unlikely to be in seconds.
_MAX_STEP_SECONDS = 0.1
# A channel is tested for being a clock on its first samples, if it has enough steps to judge.
_CLOCK_TEST_SAMPLES = 1000
_MIN_CLOCK_STEPS = 32
_STARTS_LIKE_A_NAME = re.compile(r"(?!nan$|inf$)[^\W\d]", re.I)  # a letter, but not nan or inf
# Any of these shows that commas separate columns: a decimal point, a comma before something other
# than a digit, or two commas around digits.
_COMMA_IS_DELIMITER = re.compile(r"\.|,[^0-9]|,[0-9]+,")
_UNNAMED = ""  # the variable name for the one array of an .npy file


class ArraySignal:
    """A signal whose values are in memory. Use it in a source that reads a format of its own.

    Parameters
    ----------
    values : ndarray, shape (n_channels, n_times) or (n_times,)
        The samples, in ``unit``.
    sfreq : float
        Sampling rate in Hz.
    names : sequence of str, optional
        One name for each channel. The default is ch1, ch2 and so on.
    unit : str
        The unit of ``values``, such as "uV", "mV" or "V". Empty means that it is unknown.

    Attributes
    ----------
    channels : list of Channel
        The name, sampling rate and unit of each channel.
    segments : list of Segment
        The stretches without a gap. Here one segment covers the whole signal.
    annotations : list of Event
        Empty at first.
    warnings : list of str
        Empty at first.

    Examples
    --------
    >>> signal = ArraySignal(np.zeros((2, 512)), 256.0, ["Fp1", "Fp2"], "uV")
    >>> signal.segments[0].duration
    2.0
    >>> signal.read([1], 0, 256).shape
    (1, 256)
    """

    def __init__(
        self, values: np.ndarray, sfreq: float, names: Sequence[str] | None = None, unit: str = ""
    ) -> None:
        self._values = np.atleast_2d(values)
        n_channels, n_times = self._values.shape
        if names is None:
            names = [f"ch{number + 1}" for number in range(n_channels)]
        if len(names) != n_channels:
            raise InputError(
                f"There are {len(names)} names for {n_channels} channels. "
                "Give one name for each channel."
            )
        self.channels = [Channel(name, float(sfreq), unit) for name in names]
        # `stored_at` is the seconds of signal stored before a segment.
        self.segments = [Segment(onset=0.0, duration=n_times / float(sfreq), stored_at=0.0)]
        self.annotations: list[Event] = []
        self.warnings: list[str] = []

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return a copy of a range of samples.

        Parameters
        ----------
        channels : sequence of int
            The positions of the channels to read.
        start, stop : int
            The first sample, and the sample after the last.

        Returns
        -------
        ndarray of float64, shape (len(channels), stop - start)
            The values, in the signal's unit.
        """
        return self._values[list(channels), start:stop].astype(np.float64)


def read_array(path: Path, variable: str | None = None) -> tuple[np.ndarray, list[str] | None]:
    """Read the values of a signal from a NumPy, MATLAB or text file.

    In a text file, each column is a channel. In the other formats, the longer axis is time.

    Parameters
    ----------
    path : Path
        An ``.npy``, ``.npz`` or ``.mat`` file. Any other file is read as text, and may be gzipped.
    variable : str, optional
        The name of the array to read, if an ``.npz`` or ``.mat`` file holds several.

    Returns
    -------
    values : ndarray, shape (n_channels, n_times)
        The values as they are stored, with no change of unit.
    names : list of str or None
        The channel names, if the file is text and its first row holds names.

    Raises
    ------
    InputError
        If the file holds no array of real numbers, or it is unclear how to read it.
    """
    values, names, _ = _read_file(path, variable)
    return values, names


def open_array(path: Path, sfreq: float | None, variable: str | None) -> ArraySignal:
    """Open an array file as a signal.

    If ``sfreq`` is None, a variable in the file such as ``fs`` must give the sampling rate. A
    sampling rate in the file, from such a variable or from a time column, must agree with it.
    """
    values, names, file_sfreq = _read_file(path, variable)
    sfreq = sfreq or file_sfreq
    if not sfreq:
        raise InputError(f"{path} has no sampling rate in it. Give it with source.sfreq=HZ.")
    signal = ArraySignal(values, sfreq, names)
    for position, channel in enumerate(signal.channels):
        steps = np.diff(values[position, :_CLOCK_TEST_SAMPLES].astype(float))
        if _is_clock(steps):
            signal.channels[position] = replace(channel, type="TIME")
            if _TIME_COLUMN.fullmatch(channel.name) and steps.mean() < _MAX_STEP_SECONDS:
                file_sfreq = 1 / steps.mean()
    if file_sfreq and abs(file_sfreq / sfreq - 1) > _SFREQ_TOLERANCE:
        raise InputError(
            f"{path} has a sampling rate of {file_sfreq:g} Hz, but source.sfreq is {sfreq:g}. "
            "Correct one of them."
        )
    return signal


def _is_clock(steps: np.ndarray) -> bool:
    """Return whether a column rises steadily, as a clock or a counter does and no EEG does."""
    if len(steps) < _MIN_CLOCK_STEPS:
        return False
    # Rounded time stamps can make one step twice as long as another.
    return bool(steps.min() > 0 and steps.max() < 2.1 * steps.min())


def _read_file(
    path: Path, variable: str | None
) -> tuple[np.ndarray, list[str] | None, float | None]:
    """Return (n_channels, n_times) values, and the names and sampling rate if the file has them."""
    require_content(path)
    if path.suffix.lower() not in _BINARY_SUFFIXES:
        values, names = _read_text_array(path)
        return values, names, None
    try:
        variables = _load_variables(path)
        values = _choose_array(path, variables, variable)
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
    if values.shape[0] > values.shape[1]:
        values = values.T
    return values, None, _sfreq_from_variables(variables)


def _sfreq_from_variables(variables: dict[str, object]) -> float | None:
    candidates = [
        np.ravel(np.asarray(value))
        for name, value in variables.items()
        if _SFREQ_VARIABLE.fullmatch(name)
    ]
    for candidate in candidates:
        is_one_number = len(candidate) == 1 and candidate.dtype.kind in "iuf"
        if is_one_number and 1 <= candidate[0] <= 1e6:  # a plausible sampling rate in Hz
            return float(candidate[0])
    return None


def _load_variables(path: Path) -> dict[str, object]:
    if path.suffix.lower() == ".npy":
        return {_UNNAMED: np.load(path, mmap_mode="r", allow_pickle=False)}
    if path.suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > MAX_NPZ_BYTES:
                raise InputError(f"{path} unpacks to more than 4 GiB. Save the signal as .npy.")
            return dict(archive)
    from pymatreader import read_mat

    with warnings.catch_warnings(action="ignore"):
        return dict(read_mat(path))


def _choose_array(path: Path, variables: dict[str, object], variable: str | None) -> np.ndarray:
    """Return the array called ``variable``, or else the file's only array of numbers."""
    arrays = {
        name: value.squeeze()
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 1
    }
    if variable is not None and _UNNAMED not in arrays:
        if variable not in arrays:
            raise InputError(f"{path}: {unknown('array', variable, arrays)}")
        return arrays[variable]
    if len(arrays) != 1:
        content = f"several arrays ({listing(arrays)})" if arrays else "no array of numbers"
        raise InputError(f"{path} holds {content}. Name the signal with source.variable=NAME.")
    return next(iter(arrays.values()))


def _without_empty_edges(text: str) -> str:
    """Remove the empty last rows and the empty last column that spreadsheets leave."""
    # An empty row between others stays, because it may stand for a missing sample.
    end_of_last_row = text.find("\n", len(text.rstrip(",;\t \n")))
    if end_of_last_row >= 0:
        text = text[:end_of_last_row]
    if text.endswith((",", ";", "\t")):
        delimiter = text[-1]
        ends_every_row = text.count(delimiter + "\n") == text.count("\n")
        if ends_every_row:
            text = text[:-1].replace(delimiter + "\n", "\n")
    return text


def _is_header(cells: list[str]) -> bool:
    """Return whether the cells of the first row are channel names and not samples."""
    filled_cells = [cell for cell in cells if cell]
    # By default, pandas names its columns 0, 1, 2 and so on.
    if len(cells) > 1 and filled_cells == [str(number) for number in range(len(filled_cells))]:
        return True
    return any(_STARTS_LIKE_A_NAME.match(cell) for cell in cells)


def _read_text_array(path: Path) -> tuple[np.ndarray, list[str] | None]:
    """Return the values (n_channels, n_times), and the names if the first row holds names."""
    text = _without_empty_edges(read_text(path, MAX_TEXT_BYTES).strip("\n "))
    last_row = text[text.rfind("\n") + 1 :].strip()
    # None means that spaces separate the columns, or that there is only one column.
    delimiter = next((candidate for candidate in ";\t," if candidate in last_row), None)
    first_row = text.partition("\n")[0]
    first_cells = [cell.strip().strip('"') for cell in first_row.split(delimiter)]
    has_header = _is_header(first_cells)
    if delimiter == "," and has_header and len(first_cells) == 1:
        delimiter = ";"  # the header names one channel, so the commas are decimal commas
    elif delimiter == "," and not has_header and not _COMMA_IS_DELIMITER.search(text):
        raise InputError(
            f"{path} could be two channels, or one with decimal commas. Add a first row that "
            "names each channel."
        )
    if delimiter in (";", "\t"):
        text = text.replace(",", ".")
    if has_header:
        text = text.partition("\n")[2]
    if not text.strip():
        raise InputError(f"{path} has no samples. Save one row per sample, under the names.")
    try:
        # NumPy only warns about a file without rows, so turn its warnings into errors.
        with warnings.catch_warnings(action="error"):
            values = np.loadtxt(io.StringIO(text), delimiter=delimiter, quotechar='"', ndmin=2)
    except (ValueError, UserWarning) as error:
        cause = str(error).split(";")[0]  # the rest is advice on NumPy's arguments
        raise InputError(
            f"{path} is not a table of numbers ({cause}). "
            "Save one row per sample and one column per channel."
        ) from None
    if values.shape[1] == 1:
        _require_no_empty_cell(path, text, len(values))
    return values.T, first_cells if has_header else None


def _require_no_empty_cell(path: Path, text: str, n_samples: int) -> None:
    """Refuse empty rows in a file of one column.

    Such a row may be a missing sample, and skipping it would shift all later samples in time.
    """
    text = text.strip()
    n_empty_rows = text.count("\n") + 1 - n_samples
    # Python's csv module on Windows puts an empty row after every row.
    is_double_spaced = n_empty_rows == n_samples - 1 == text.count("\n\n")
    if n_empty_rows and not is_double_spaced:
        raise InputError(
            f"{path} has {n_empty_rows:,} empty row(s) among its samples. Write nan where a sample "
            "is missing, and delete the other empty rows."
        )
