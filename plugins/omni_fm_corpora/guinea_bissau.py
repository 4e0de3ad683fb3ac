"""Resting EEG of people with and without epilepsy in Guinea-Bissau (van Hees et al., 2018).

Each file is one person. Beside the 14 channels of a consumer headset, it has a row number and the
headset's service columns.
"""

import re
from pathlib import Path

from omni_fm.extension import InputError, Recording, listing
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus, near
from omni_fm_corpora.parsed import rows_by, the_row

SFREQ = 128.0
CHANNELS = ("AF3", "AF4", "F3", "F4", "F7", "F8", "FC5", "FC6", "O1", "O2", "P7", "P8", "T7", "T8")
TABLE = "metadata_guineabissau.csv"


class GuineaBissau(Corpus):
    NAME = r"signal-([0-9]+)\.csv(\.gz)?"

    def name(self, path: Path) -> tuple[str, ...]:
        """A file that was unpacked beside its original counts once."""
        also_unpacked = path.suffix.lower() == ".gz" and path.with_suffix("").exists()
        return () if also_unpacked and path != self.input else super().name(path)

    def read(self, path: Path) -> Recording:
        values, names = read_array(path)
        columns = [name.upper() for name in names or []]
        if missing := [name for name in CHANNELS if name not in columns]:
            raise InputError(f"{path} has no column {listing(missing)}. Download it again.")
        if len(columns) != len(values):
            raise InputError(
                f"{path} has {len(columns)} names for {len(values)} columns. Download it again."
            )
        eeg = values[[columns.index(name) for name in CHANNELS]]
        subject = _subject(self.name(path)[1])
        recording = Recording(
            ArraySignal(eeg, SFREQ, CHANNELS, unit="µV"),
            subject=subject,
            modality="scalp",
            subject_facts={"person": f"guinea-bissau/{subject}"},
        )
        if table := near(path, TABLE):
            _add_facts(recording, subject, table)
        return recording


def _subject(number: str) -> str:
    """Spell 007 and 7.0 as 7."""
    return re.sub(r"^0+(?=[0-9])|[.,]0+$", "", number)


def _add_facts(recording: Recording, subject: str, table: Path) -> None:
    """The date and the remarks are not taken: they can identify a person, and shard sets travel."""
    rows = rows_by(table, "subject.id", "group", key=_subject)
    row = the_row(rows.get(subject), f"subject {subject}")
    if row is None:
        recording.warnings.append(f"{TABLE} has no row for it, so its diagnosis is not known.")
        return
    recording.facts["eyes"] = row.text("eyes.condition")
    if (group := row.text("group")) is None:
        return
    if group.lower() not in ("epilepsy", "control"):
        raise InputError(f"{row.where}: Group is '{group}'. Write Epilepsy or Control.")
    has_epilepsy = group.lower() == "epilepsy"
    recording.subject_facts["epilepsy"] = float(has_epilepsy)
    recording.facts["state"] = "interictal" if has_epilepsy else "healthy"
