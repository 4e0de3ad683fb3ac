"""Decide which references calibrate the model for each recording of a folder.

A *calibrated* model adapts to each subject. A *reference* is a recording of the subject's usual
signal, which the user gives with ``--calibrate-on``. Calibrating on another person would give wrong
probabilities without any error, so references and recordings are matched by subject.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from omni_fm.extension.errors import InputError, listing
from omni_fm.shards.inputs import Inputs
from omni_fm.tables.user_tables import subject_key


@dataclass(frozen=True)
class ReferenceChoice:
    """The references, and whether they are shared by all recordings or chosen by subject.

    Attributes
    ----------
    subjects : mapping
        Each reference's subject, or None if that is unknown, by the reference's name.
    is_shared : bool
        Whether all references are used for all recordings. That is so only if the subjects cannot
        be compared, and nothing shows that there are several.
    """

    subjects: Mapping[str, str | None]
    is_shared: bool

    @classmethod
    def for_subjects(cls, recording_subjects: set[str | None], references: Inputs) -> Self:
        """Open each reference, and compare its subject with those of the recordings."""
        subjects = {name: references.read(name).subject for name in references.files}
        sides = [recording_subjects, set(subjects.values())]
        is_shared = {None} in sides and all(len(side) <= 1 for side in sides)
        return cls(subjects, is_shared)

    def names_for(self, subject: str | None) -> list[str]:
        """Return the references for a recording of this subject. Having none is an error."""
        if self.is_shared:
            return list(self.subjects)
        names = [
            name
            for name, other in self.subjects.items()
            if subject and other and subject_key(subject) == subject_key(other)
        ]
        if not names:
            known = sorted({other or "unknown" for other in self.subjects.values()})
            raise InputError(
                f"The recording's subject is {subject or 'unknown'}, and --calibrate-on has no "
                f"recording of that subject (it has: {listing(known, 3)}). Add one, and name the "
                "subjects of both with source.subject."
            )
        return names

    def note(self) -> str:
        """Tell the user how the references were used."""
        if not self.is_shared:
            return "Each recording is calibrated on the references of its subject."
        return (
            "All recordings are calibrated on the same reference, which is right only if they are "
            "all of that one subject. If they are not, name the subjects with source.subject."
        )
