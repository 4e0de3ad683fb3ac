"""Sources: any folder of recordings, BIDS, and the public corpora with a layout of their own."""

import re

from pydantic import Field, field_validator

from omni_fm.extension import Options, Registration, hookimpl


class FilesOptions(Options):
    subject: str | None = None  # "folder", "file", or a regular expression
    sfreq: float | None = Field(None, ge=1, le=1e6)
    variable: str | None = None
    include: str = "*"

    @field_validator("subject")
    @classmethod
    def _compiles(cls, value: str | None) -> str | None:
        try:
            re.compile(value or "")
        except re.error as error:
            raise ValueError(
                f"it should be folder, file or a regular expression ({error})"
            ) from None
        return value


class BidsOptions(Options):
    include: str = "*"


@hookimpl
def omni_fm_sources() -> list[Registration]:
    return [
        Registration(
            "files",
            "A file or a folder of EDF, BDF, the formats that MNE reads, or bare arrays",
            "omni_fm_corpora.files:Files",
            FilesOptions,
        ),
        Registration(
            "bids",
            "EEG and iEEG in BIDS, with the facts of their sidecars",
            "omni_fm_corpora.bids:Bids",
            BidsOptions,
        ),
        Registration("bonn", "The five sets of the Bonn corpus", "omni_fm_corpora.bonn:Bonn"),
    ]
