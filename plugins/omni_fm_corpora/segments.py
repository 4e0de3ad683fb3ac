"""Read the Mayo and FNUSA corpora of iEEG segments (Nejedly et al., Sci. Data 7, 179, 2020).

Each MAT file holds 3 s of one channel, and becomes one recording. ``segments.csv`` gives its
patient and its class. The table's other columns are stored with the recording as facts (named
values).
"""

from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import Event, Facts, InputError, Recording
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus, end_time, find_nearby, missing_annotations_error
from omni_fm_corpora.file_cache import read_grouped_rows, unique_row
from omni_fm_corpora.options import SegmentsOptions
from omni_fm_corpora.rules import apply_fact_rules

SFREQ = 5000.0
SEGMENT_TABLE = "segments.csv"
# By the column category_id.
CATEGORIES = {0.0: "power-line", 1.0: "artifact", 2.0: "pathological", 3.0: "physiological"}


class Segments(Corpus):
    """The source ``mayo-fnusa``: the segments of one of the two corpora, with their classes.

    Sharding calls ``find`` to list the recordings, and then ``read`` for each of them.
    """

    FILE_PATTERN = r".+\.mat"
    options: SegmentsOptions

    def find(self) -> Iterator[Path]:
        """List the segments. Raise an ``InputError`` if the input holds both corpora."""
        paths = list(super().find())
        one_path_per_folder = {path.parent: path for path in paths}.values()
        nearby_tables = {find_nearby(path, SEGMENT_TABLE) for path in one_path_per_folder}
        tables = sorted(table for table in nearby_tables if table is not None)
        if len(tables) > 1:
            raise InputError(
                f"{self.input} holds two corpora ({tables[0]} and {tables[1]}), whose patients "
                "have the same numbers. Shard each folder with its own spec."
            )
        return iter(paths)

    def read(self, path: Path) -> Recording:
        """Open one segment. If it holds line noise or an artifact, add an ``artifact`` event."""
        table = find_nearby(path, SEGMENT_TABLE)
        rows = read_grouped_rows(table, "segment_id", "patient_id", "category_id") if table else {}
        if not rows:
            raise missing_annotations_error("patient and class", SEGMENT_TABLE)
        row = unique_row(rows.get(path.stem.lower()), path.stem)
        if row is None:
            raise InputError(
                f"{table} has no row for the segment. Add one, or download the table again."
            )
        patient = row.number("patient_id")
        category_id = row.number("category_id")
        if patient is None or category_id is None or category_id not in CATEGORIES:
            raise InputError(f"{row.where}: give a patient_id, and a category_id from 0 to 3.")
        values, _ = read_array(path, "data")
        if len(values) != 1:
            raise InputError(
                f"{path} has {len(values)} channels, but a segment has one. Download it again."
            )

        channel = row.text("channel") or "iEEG"
        soz = row.facts().get("soz")  # 1 if the channel is in the seizure onset zone
        signal = ArraySignal(values, SFREQ, [channel])
        channel_facts: Facts = {
            "type": "IEEG",
            "soz": float(soz == 1) if soz in (0, 1) else None,
            "anatomy": row.text("anatomy"),
        }
        recording = Recording(
            signal,
            subject=f"{patient:g}",
            modality="ieeg",
            facts=row.facts(without=["channel", "soz", "anatomy"]),
            channel_facts={channel: channel_facts},
        )
        if soz not in (0, 1, None):
            recording.warnings.append(
                f"The segment's soz is '{soz}', not 0 or 1, so it is left unknown."
            )
        category = CATEGORIES[category_id]
        recording.facts["category"] = category
        if category in ("power-line", "artifact"):
            recording.events = [Event(0.0, end_time(signal), "artifact", channel)]
        subject_columns: Facts = {"subject": recording.subject}
        apply_fact_rules(
            self.options.subjects, [recording.subject_facts], [subject_columns], recording.warnings
        )
        return recording
