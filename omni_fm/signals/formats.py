"""Find the recordings in a folder, and open each one with the reader for its format.

Some formats store one recording in several files. The *main file* is the one to open, such as the
``.vhdr`` of BrainVision. The others, such as its ``.eeg`` and ``.vmrk``, are *companion files*.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Signal
from omni_fm.signals.arrays import ARRAY_SUFFIXES, GZIPPED_SUFFIXES, open_array
from omni_fm.signals.edf import EdfSignal
from omni_fm.tables.text import require_content

_EDF_SUFFIXES = (".edf", ".bdf", ".rec")
# The function in mne.io that reads each main file.
_MNE_READERS = {
    ".vhdr": "read_raw_brainvision",
    ".set": "read_raw_eeglab",
    ".fif": "read_raw_fif",
    ".fif.gz": "read_raw_fif",
    ".eeg": "read_raw_nihon",
    ".lay": "read_raw_persyst",
    ".data": "read_raw_nicolet",
    ".gdf": "read_raw_gdf",
    ".cnt": "read_raw_cnt",
    ".nxe": "read_raw_eximia",
    ".nedf": "read_raw_nedf",
}
# The suffix of each companion file, and the suffix of its main file. An .eeg file is a companion
# in BrainVision, but the main file in Nihon Kohden's format.
_MAIN_SUFFIX = {
    ".eeg": ".vhdr",
    ".vmrk": ".vhdr",
    ".21e": ".eeg",
    ".pnt": ".eeg",
    ".log": ".eeg",
    ".fdt": ".set",
    ".dat": ".lay",
    ".head": ".data",
}
_NIHON_KOHDEN_SIGNATURES = (b"EEG-", b"QI-4", b"DAE-")
# BIDS keeps pulse, breathing, gaze and stimuli in gzipped tables beside the recordings.
_BIDS_TABLES = ("_physio.tsv.gz", "_physioevents.tsv.gz", "_stim.tsv.gz")


def suffix(path: Path) -> str:
    """Return the extension in lower case. For a gzipped recording it has two parts: ``.csv.gz``."""
    last_two = "".join(path.suffixes[-2:]).lower()
    return last_two if last_two in (".fif.gz", *GZIPPED_SUFFIXES) else path.suffix.lower()


def find_files(root: Path) -> Iterator[Path]:
    """List the files in a folder and in all its subfolders.

    Hidden files and folders, and ``__MACOSX`` folders, are skipped. Symbolic links are followed,
    but not into a folder that was already listed.

    Parameters
    ----------
    root : Path
        The folder. Any other path is yielded as it is.

    Yields
    ------
    Path
        A folder's files in order of name, and then those of its subfolders.
    """
    if not root.is_dir():
        yield root
        return
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        visited.add(os.path.realpath(folder))
        # os.walk enters only the subfolders that remain in this list, and in its order.
        subfolders[:] = sorted(
            name
            for name in subfolders
            if not name.startswith((".", "__MACOSX"))
            and os.path.realpath(os.path.join(folder, name)) not in visited
        )
        yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))


def find_recordings(root: Path, *, arrays: bool = False) -> Iterator[Path]:
    """List the recordings in a folder and in all its subfolders.

    Parameters
    ----------
    root : Path
        A folder, or one file. For a companion file, such as BrainVision's ``.eeg``, the header
        file beside it is yielded.
    arrays : bool
        Whether NumPy, MATLAB and text files in a folder count as recordings.

    Yields
    ------
    Path
        One file for each recording, to pass to ``open_signal``.
    """
    if not root.is_dir():
        main_file = _find_sibling(root, _MAIN_SUFFIX.get(suffix(root)))
        yield main_file or root
        return
    for path in find_files(root):
        if _is_main_file(path, arrays):
            yield path


def _is_main_file(path: Path, include_arrays: bool) -> bool:
    extension = suffix(path)
    if extension == ".eeg":
        return not _find_sibling(path, ".vhdr") and _is_nihon_kohden(path)
    if extension == ".fif":
        return not _is_later_fif_piece(path)
    if extension == ".data":
        return _find_sibling(path, ".head") is not None
    if extension in GZIPPED_SUFFIXES:
        has_unpacked_copy = path.with_suffix("").exists()
        is_bids_table = path.name.lower().endswith(_BIDS_TABLES)
        return include_arrays and not has_unpacked_copy and not is_bids_table
    if extension in ARRAY_SUFFIXES:
        return include_arrays
    return extension in _EDF_SUFFIXES or extension in _MNE_READERS


def stored_files(path: Path) -> list[Path]:
    """List a recording's main file and its companion files, omitting any that do not exist."""
    return [file for file in (path, *_find_companions(path)) if file.is_file()]


def _find_companions(path: Path) -> Iterator[Path]:
    for companion_suffix, main_suffix in _MAIN_SUFFIX.items():
        if main_suffix == suffix(path):
            companion = _find_sibling(path, companion_suffix)
            if companion:
                yield companion


def _find_sibling(path: Path, extension: str | None) -> Path | None:
    """Find the file with the same stem and this extension, in lower or upper case."""
    if not extension:
        return None
    for spelling in (extension, extension.upper()):
        sibling = path.with_suffix(spelling)
        if os.path.lexists(sibling):  # a broken link counts, so that it is reported later
            return sibling
    return None


def _is_later_fif_piece(path: Path) -> bool:
    # A large FIF file is saved in pieces, and MNE reads them all when it opens the first. Later
    # pieces are named x_split-02_eeg.fif in BIDS, and x_raw-1.fif elsewhere.
    first_name = re.sub(r"_split-[0-9]+_", "_split-01_", path.name)
    first_name = re.sub(r"(?<=raw|eeg)-[0-9]+(?=\.fif$)", "", first_name)
    return first_name != path.name and path.with_name(first_name).exists()


def _is_nihon_kohden(path: Path) -> bool:
    if _find_sibling(path, ".21e") or _find_sibling(path, ".pnt"):
        return True
    try:
        with path.open("rb") as file:
            return file.read(4) in _NIHON_KOHDEN_SIGNATURES
    except OSError:
        return False


def open_signal(path: Path, *, sfreq: float | None = None, variable: str | None = None) -> Signal:
    """Open a recording in any supported format. The file's extension decides which.

    Parameters
    ----------
    path : Path
        The recording's file, as ``find_recordings`` yields it. docs/shards.md lists the formats.
    sfreq : float, optional
        Sampling rate in Hz. It is used only for NumPy, MATLAB and text files, which need it
        unless they hold a variable such as ``fs``.
    variable : str, optional
        The name of the array to read, if an ``.npz`` or ``.mat`` file holds several.

    Returns
    -------
    Signal
        Its ``read`` method returns values in the unit of each channel, which may not be µV.

    Raises
    ------
    InputError
        If the file is missing, is damaged, or is in a format that is not supported.

    Examples
    --------
    ::

        signal = open_signal(Path("night.edf"))
        channel = signal.channels[0]
        first_second = signal.read([0], 0, round(channel.sfreq))  # in channel.unit
    """
    require_content(path)
    extension = suffix(path)
    if extension in _EDF_SUFFIXES:
        return EdfSignal(path)
    if extension in _MNE_READERS:
        from omni_fm.signals.mne_formats import open_with_mne  # MNE is slow to import

        for companion in _find_companions(path):
            require_content(companion)
        return open_with_mne(path, _MNE_READERS[extension])
    if extension not in ARRAY_SUFFIXES:
        supported = ", ".join([*_EDF_SUFFIXES, *_MNE_READERS, *ARRAY_SUFFIXES])
        raise InputError(
            f"{path} is not in a format that omni-fm reads. Export it as: {supported}."
        )
    return open_array(path, sfreq, variable)
