"""Find a corpus's files, and check its annotations against its signals.

These are the parts that all sources share. A source is a plugin that lists the recordings of an
input (``find``) and opens them one by one (``read``). When ``read`` raises an ``InputError``, that
recording is skipped, and the message is shown after its name. A source's options come from the
shard spec, the YAML file that says how recordings become windows.
"""

import os
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, ClassVar

from omni_fm.extension import InputError, Recording, Signal
from omni_fm.signals import find_files, read_array, read_lines
from omni_fm_corpora.options import CorpusOptions

# A larger table is assumed to have content, which saves reading it twice.
_MAX_BLANK_TABLE_BYTES = 1024
# Annotations are often rounded to whole seconds.
_ROUNDING_SECONDS = 1


class Corpus:
    """Base class of the sources that recognise their recordings by file name.

    A subclass sets ``FILE_PATTERN`` and defines ``read(path) -> Recording``.

    Parameters
    ----------
    options : CorpusOptions
        The keys under ``source`` in the shard spec.
    input : Path
        The file or folder that the user gave.

    Attributes
    ----------
    FILE_PATTERN : str
        A regular expression for the whole name of a recording's file. Letter case is ignored.
    """

    FILE_PATTERN: ClassVar[str]

    def __init__(self, options: CorpusOptions, input: Path) -> None:
        self.options = options
        self.input = input

    def find(self) -> Iterator[Path]:
        """List the files that match both ``FILE_PATTERN`` and ``source.include``."""
        paths = (path for path in find_files(self.input) if self.match_name(path))
        return filter_included(paths, self.input, self.options.include)

    def match_name(self, path: Path) -> tuple[str, ...]:
        """Match a file's name against ``FILE_PATTERN``.

        Returns
        -------
        tuple of str
            The whole name, followed by the pattern's groups. Empty if the name does not match.
        """
        match = re.fullmatch(self.FILE_PATTERN, path.name, re.IGNORECASE)
        return (match[0], *match.groups()) if match else ()


def filter_included(paths: Iterable[Path], input: Path, pattern: str) -> Iterator[Path]:
    """Keep the files whose path within the input matches a pattern such as ``sub-0*``."""
    root = input if input.is_dir() else input.parent
    return (path for path in paths if fnmatchcase(path.relative_to(root).as_posix(), pattern))


def absolute_path(path: Path) -> Path:
    """Make a path absolute without following symbolic links.

    git-annex replaces a file with a link to a folder far from the file's sidecars.
    """
    return Path(os.path.abspath(path))


def find_nearby(recording_path: Path, *names: str) -> Path | None:
    """Find the first of these files in a recording's folder, or else in the folder above."""
    for folder in absolute_path(recording_path).parents[:2]:
        for name in names:
            # A broken link counts, so that reading it can report a file that was not downloaded.
            if os.path.lexists(folder / name):
                return folder / name
    return None


def is_missing_or_blank(table: Path) -> bool:
    """Return whether a table is missing or holds only white space.

    A table with only a header is not blank: it states that there are no events.
    """
    if table.is_file() and table.stat().st_size > _MAX_BLANK_TABLE_BYTES:
        return False
    return not os.path.lexists(table) or not "".join(read_lines(table)).strip()


def missing_annotations_error(contents: str, file_name: object) -> InputError:
    """Build the error that skips a recording whose annotation file is missing.

    If it were kept, the recording would look like one without events.
    """
    return InputError(
        f"The recording's {contents} are not known, because {file_name} is missing or empty. "
        "Download that file too."
    )


def end_time(signal: Signal) -> float:
    """Return the time in seconds at which a signal's last segment ends."""
    return max((segment.end for segment in signal.segments), default=0.0)


def flag_overrunning_seizures(recording: Recording) -> None:
    """Warn about each seizure that ends after its recording does, and mark it as doubtful."""
    recording_end = end_time(recording.signal)
    for event in recording.events:
        event_end = event.onset + event.duration
        overruns = event.onset <= recording_end < event_end - _ROUNDING_SECONDS
        if event.label == "seizure" and overruns:
            # An event's facts are named values that are stored with it.
            event.facts["doubtful"] = True
            recording.warnings.append(
                f"The seizure at {event.onset:g} s ends at {event_end:g} s, after the recording "
                f"does ({recording_end:g} s). It is kept as the corpus gives it."
            )


def read_mat(path: Path, *required_variables: str) -> dict[str, Any]:
    """Read a MATLAB file, and check that it has the required variables."""
    from scipy.io import loadmat

    try:
        variables: dict[str, Any] = loadmat(path, simplify_cells=True)
    except Exception as error:
        # This raises a more exact error for known causes, such as a Git LFS pointer.
        read_array(path)
        raise InputError(f"{path} cannot be read ({error}). Download it again.") from None
    if missing := [name for name in required_variables if name not in variables]:
        raise InputError(f"{path} has no variable {' or '.join(missing)}. Download it again.")
    return variables
