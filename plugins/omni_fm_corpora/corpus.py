"""What the sources share: finding a corpus's files, and checking its marks against its signals."""

import os
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, ClassVar

from omni_fm.extension import InputError, Recording, Signal
from omni_fm.signals import find_files, read_array, read_lines
from omni_fm_corpora.options import CorpusOptions


class Corpus:
    """A source whose recordings are known by their file names."""

    NAME: ClassVar[str]  # a regular expression

    def __init__(self, options: CorpusOptions, input: Path) -> None:
        self.options, self.input = options, input

    def find(self) -> Iterator[Path]:
        named = (path for path in find_files(self.input) if self.name(path))
        return included(named, self.input, self.options.include)

    def name(self, path: Path) -> tuple[str, ...]:
        """Return a recording's name and its groups in ``NAME``, and nothing for another file."""
        match = re.fullmatch(self.NAME, path.name, re.I)
        return (match[0], *match.groups()) if match else ()


def included(paths: Iterable[Path], input: Path, pattern: str) -> Iterator[Path]:
    """Keep the files whose path within the input matches a pattern such as ``sub-0*``."""
    root = input if input.is_dir() else input.parent
    return (path for path in paths if fnmatchcase(path.relative_to(root).as_posix(), pattern))


def absolute(path: Path) -> Path:
    """Links are not followed, because git-annex keeps a file's content far from its sidecars."""
    return Path(os.path.abspath(path))


def near(recording: Path, *names: str) -> Path | None:
    """Find the first of these files in a recording's folder, or else in the one above."""
    places = (folder / name for folder in absolute(recording).parents[:2] for name in names)
    return next(filter(os.path.lexists, places), None)


def is_blank(table: Path) -> bool:
    """A table with only a header says that there is no event. One without says nothing."""
    if table.is_file() and table.stat().st_size > 1024:
        return False
    return not os.path.lexists(table) or not "".join(read_lines(table)).strip()


def no_marks(what: str, name: object) -> InputError:
    """A recording without its annotations is skipped, or it would pass for one without events."""
    return InputError(
        f"Its {what} are not known, because {name} is missing or empty. Download that file too."
    )


def end_of(signal: Signal) -> float:
    return max((segment.end for segment in signal.segments), default=0.0)


def report_overruns(recording: Recording) -> Recording:
    """Warn of each seizure that outlasts its recording by more than a mark's rounding."""
    end = end_of(recording.signal)
    for event in recording.events:
        if event.label == "seizure" and event.onset <= end < event.onset + event.duration - 1:
            event.facts["doubtful"] = True
            recording.warnings.append(
                f"Its seizure at {event.onset:g} s ends at {event.onset + event.duration:g} s, "
                f"after the recording does ({end:g} s). It is kept as the corpus gives it."
            )
    return recording


def read_mat(path: Path, *names: str) -> dict[str, Any]:
    """Read a MAT file that must have these variables."""
    from scipy.io import loadmat

    try:
        content: dict[str, Any] = loadmat(path, simplify_cells=True)
    except Exception as error:
        read_array(path)  # its messages know a file that was not downloaded
        raise InputError(f"{path} cannot be read ({error}). Download it again.") from None
    if missing := [name for name in names if name not in content]:
        raise InputError(f"{path} has no variable {' or '.join(missing)}. Download it again.")
    return content
