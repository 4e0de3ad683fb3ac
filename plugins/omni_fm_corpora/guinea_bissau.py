"""Read resting EEG of people with and without epilepsy in Guinea-Bissau (van Hees et al., 2018).

Each CSV file is one subject, recorded with a consumer headset. Only the 14 EEG channels are read.
The other columns hold a row number and the headset's status, such as its gyroscope.

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event. The fact ``person`` lets the
same individual be recognised under several subject names.
"""

import re
from pathlib import Path

from omni_fm.extension import InputError, Recording, listing
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus, find_nearby
from omni_fm_corpora.file_cache import read_grouped_rows, unique_row

SFREQ = 128.0
CHANNELS = ("AF3", "AF4", "F3", "F4", "F7", "F8", "FC5", "FC6", "O1", "O2", "P7", "P8", "T7", "T8")
METADATA_TABLE = "metadata_guineabissau.csv"


class GuineaBissau(Corpus):
    """The source ``guinea-bissau``: CSV files, with the diagnosis from the metadata table.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r"signal-([0-9]+)\.csv(\.gz)?"

    def match_name(self, path: Path) -> tuple[str, ...]:
        """Match a file's name, but ignore a ``.gz`` file whose unpacked copy lies beside it."""
        has_unpacked_copy = path.suffix.lower() == ".gz" and path.with_suffix("").exists()
        if has_unpacked_copy and path != self.input:
            return ()
        return super().match_name(path)

    def read(self, path: Path) -> Recording:
        """Open one recording. The metadata table is optional."""
        values, header = read_array(path)
        columns = [name.upper() for name in header or []]
        if missing := [name for name in CHANNELS if name not in columns]:
            raise InputError(f"{path} has no column {listing(missing)}. Download it again.")
        if len(columns) != len(values):
            raise InputError(
                f"{path} has {len(columns)} names for {len(values)} columns. Download it again."
            )
        eeg = values[[columns.index(name) for name in CHANNELS]]
        subject = _normalise_subject(self.match_name(path)[1])
        recording = Recording(
            ArraySignal(eeg, SFREQ, CHANNELS, unit="µV"),
            subject=subject,
            modality="scalp",
            subject_facts={"person": f"guinea-bissau/{subject}"},
        )
        if table := find_nearby(path, METADATA_TABLE):
            _add_metadata(recording, subject, table)
        return recording


def _normalise_subject(number: str) -> str:
    """Turn both ``007`` and ``7.0`` into ``7``."""
    return re.sub(r"^0+(?=[0-9])|[.,]0+$", "", number)


def _add_metadata(recording: Recording, subject: str, table: Path) -> None:
    # The table's dates and remarks are not copied: they can identify a person, and shard sets
    # get shared.
    rows_by_subject = read_grouped_rows(table, "subject.id", "group", key=_normalise_subject)
    row = unique_row(rows_by_subject.get(subject), f"subject {subject}")
    if row is None:
        recording.warnings.append(
            f"{METADATA_TABLE} has no row for the subject, so the diagnosis is not known."
        )
        return
    recording.facts["eyes"] = row.text("eyes.condition")
    group = row.text("group")
    if group is None:
        return
    if group.lower() not in ("epilepsy", "control"):
        raise InputError(f"{row.where}: Group is '{group}'. Write Epilepsy or Control.")
    has_epilepsy = group.lower() == "epilepsy"
    recording.subject_facts["epilepsy"] = float(has_epilepsy)
    recording.facts["state"] = "interictal" if has_epilepsy else "healthy"
