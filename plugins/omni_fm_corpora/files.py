"""Any file or folder of recordings. Their own annotations are the events."""

import re
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import InputError, Recording
from omni_fm.signals import find_recordings, open_signal
from omni_fm_corpora.corpus import included
from omni_fm_corpora.options import FilesOptions


class Files:
    def __init__(self, options: FilesOptions, input: Path) -> None:
        self.options, self.input = options, input

    def find(self) -> Iterator[Path]:
        found = find_recordings(self.input, arrays=self.options.sfreq is not None)
        return included(found, self.input, self.options.include)

    def read(self, path: Path) -> Recording:
        signal = open_signal(path, sfreq=self.options.sfreq, variable=self.options.variable)
        return Recording(signal, subject=self._subject(path), events=signal.annotations)

    def _subject(self, path: Path) -> str | None:
        rule = self.options.subject
        relative = path.relative_to(self.input) if self.input.is_dir() else Path(path.name)
        if rule is None:
            return None
        if rule == "file":
            return relative.with_suffix("").as_posix()
        if rule == "folder":
            return relative.parts[0] if len(relative.parts) > 1 else path.resolve().parent.name
        match = re.search(rule, relative.as_posix())
        subject = match and match[1 if match.re.groups else 0]
        if not subject:
            raise InputError(
                f"source.subject '{rule}' finds no subject in '{relative.as_posix()}'. "
                "Give folder, file, or a regular expression that matches every path."
            )
        return subject
