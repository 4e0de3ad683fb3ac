"""Read any file or folder of recordings, without assuming the layout of a corpus.

The events of a recording are the annotations in its file. Its subject and its facts (named values
such as a diagnosis) can be taken from its path, by the rules in the source's options.

A source is a plugin that lists a corpus's recordings and opens them. Its options come from the
shard spec, the YAML file that says how recordings become windows.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import Facts, InputError, Recording
from omni_fm.signals import find_recordings, open_signal
from omni_fm_corpora.corpus import filter_included
from omni_fm_corpora.options import FilesOptions
from omni_fm_corpora.rules import apply_fact_rules

# The `.gz` of a compressed text file, such as `a.csv.gz`.
_GZIP_SUFFIX = re.compile(r"(?<=\.(txt|csv|tsv|asc))\.gz$", re.IGNORECASE)


class Files:
    """The source ``files``: EDF, BDF, the formats that MNE reads, and bare arrays.

    Parameters
    ----------
    options : FilesOptions
        The keys under ``source`` in the shard spec.
    input : Path
        One recording, or a folder that is searched with its subfolders.
    """

    def __init__(self, options: FilesOptions, input: Path) -> None:
        self.options = options
        self.input = input

    def find(self) -> Iterator[Path]:
        """List the recordings. In a folder, bare arrays count only if ``source.sfreq`` is set."""
        paths = find_recordings(self.input, arrays=self.options.sfreq is not None)
        return filter_included(paths, self.input, self.options.include)

    def read(self, path: Path) -> Recording:
        """Open one recording, and derive its subject and its facts from its path."""
        signal = open_signal(path, sfreq=self.options.sfreq, variable=self.options.variable)
        relative_path = path.relative_to(self.input) if self.input.is_dir() else Path(path.name)
        # The first folder below the input or, if there is none, the folder that holds the file.
        in_subfolder = len(relative_path.parts) > 1
        folder = relative_path.parts[0] if in_subfolder else path.resolve().parent.name
        subject = self._subject_from_path(relative_path, folder)
        recording = Recording(signal, subject=subject, events=signal.annotations)

        columns: Facts = {"path": relative_path.as_posix(), "folder": folder, "subject": subject}
        warnings = recording.warnings
        apply_fact_rules(self.options.subjects, [recording.subject_facts], [columns], warnings)
        apply_fact_rules(self.options.recordings, [recording.facts], [columns], warnings)
        return recording

    def _subject_from_path(self, relative_path: Path, folder: str) -> str | None:
        rule = self.options.subject
        if rule is None:
            return None
        if rule == "file":
            uncompressed_name = _GZIP_SUFFIX.sub("", relative_path.name)
            return relative_path.with_name(uncompressed_name).with_suffix("").as_posix()
        if rule == "folder":
            return folder
        subject = None
        if match := re.search(rule, relative_path.as_posix()):
            subject = match[1] if match.re.groups else match[0]
        if not subject:
            raise InputError(
                f"source.subject '{rule}' finds no subject in '{relative_path.as_posix()}'. "
                "Give folder, file, or a regular expression that matches every path."
            )
        return subject
