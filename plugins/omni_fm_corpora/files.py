"""Any file or folder of recordings. Their own annotations are the events."""

import re
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import Facts, InputError, Recording
from omni_fm.signals import find_recordings, open_signal
from omni_fm_corpora.corpus import included
from omni_fm_corpora.options import FilesOptions
from omni_fm_corpora.rules import apply_facts


class Files:
    def __init__(self, options: FilesOptions, input: Path) -> None:
        self.options, self.input = options, input

    def find(self) -> Iterator[Path]:
        found = find_recordings(self.input, arrays=self.options.sfreq is not None)
        return included(found, self.input, self.options.include)

    def read(self, path: Path) -> Recording:
        signal = open_signal(path, sfreq=self.options.sfreq, variable=self.options.variable)
        relative = path.relative_to(self.input) if self.input.is_dir() else Path(path.name)
        folder = relative.parts[0] if len(relative.parts) > 1 else path.resolve().parent.name
        subject = self._subject(relative, folder)
        recording = Recording(signal, subject=subject, events=signal.annotations)
        columns: Facts = {"path": relative.as_posix(), "folder": folder, "subject": subject}
        apply_facts(self.options.subjects, [recording.subject_facts], [columns], recording.warnings)
        apply_facts(self.options.recordings, [recording.facts], [columns], recording.warnings)
        return recording

    def _subject(self, relative: Path, folder: str) -> str | None:
        rule = self.options.subject
        if rule is None:
            return None
        if rule == "file":
            unpacked = re.sub(r"(?i)(?<=\.(txt|csv|tsv|asc))\.gz$", "", relative.name)
            return relative.with_name(unpacked).with_suffix("").as_posix()
        if rule == "folder":
            return folder
        match = re.search(rule, relative.as_posix())
        subject = match and match[1 if match.re.groups else 0]
        if not subject:
            raise InputError(
                f"source.subject '{rule}' finds no subject in '{relative.as_posix()}'. "
                "Give folder, file, or a regular expression that matches every path."
            )
        return subject
