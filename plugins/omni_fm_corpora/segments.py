"""The Mayo and FNUSA segments (Nejedly et al., Sci. Data 7, 179, 2020).

Each file is 3 s of one channel, and ``segments.csv`` gives its patient and its class.
"""

from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import Event, Facts, InputError, Recording
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus, end_of, near, no_marks
from omni_fm_corpora.options import SegmentsOptions
from omni_fm_corpora.parsed import rows_by, the_row
from omni_fm_corpora.rules import apply_facts

SFREQ = 5000.0
TABLE = "segments.csv"
CATEGORIES = {0.0: "power-line", 1.0: "artifact", 2.0: "pathological", 3.0: "physiological"}


class Segments(Corpus):
    NAME = r".+\.mat"
    options: SegmentsOptions

    def find(self) -> Iterator[Path]:
        paths = list(super().find())
        examples = {path.parent: path for path in paths}.values()
        tables = sorted({table for path in examples if (table := near(path, TABLE))})
        if len(tables) > 1:
            raise InputError(
                f"{self.input} holds two corpora ({tables[0]} and {tables[1]}), whose patients "
                "have the same numbers. Shard each folder with its own spec."
            )
        return iter(paths)

    def read(self, path: Path) -> Recording:
        table = near(path, TABLE)
        rows = rows_by(table, "segment_id", "patient_id", "category_id") if table else {}
        if not rows:
            raise no_marks("patient and class", TABLE)
        row = the_row(rows.get(path.stem.lower()), path.stem)
        if row is None:
            raise InputError(f"{table} has no row for it. Add one, or download the table again.")
        patient, category = row.number("patient_id"), row.number("category_id")
        if patient is None or category is None or category not in CATEGORIES:
            raise InputError(f"{row.where}: give a patient_id, and a category_id from 0 to 3.")
        values, _ = read_array(path, "data")
        if len(values) != 1:
            raise InputError(f"{path} has {len(values)} channels, and a segment has one.")

        channel, facts = row.text("channel") or "iEEG", row.facts()
        signal = ArraySignal(values, SFREQ, [channel])
        soz = facts.get("soz")
        about: Facts = {
            "type": "IEEG",
            "soz": float(soz == 1) if soz in (0, 1) else None,
            "anatomy": row.text("anatomy"),
        }
        recording = Recording(
            signal,
            subject=f"{patient:g}",
            modality="ieeg",
            facts=row.facts(without=["channel", "soz", "anatomy"]),
            channel_facts={channel: about},
        )
        if soz not in (0, 1, None):
            recording.warnings.append(f"Its soz is '{soz}', not 0 or 1, so it is left unknown.")
        recording.facts["category"] = CATEGORIES[category]
        if CATEGORIES[category] in ("power-line", "artifact"):
            recording.events = [Event(0.0, end_of(signal), "artifact", channel)]
        who: Facts = {"subject": recording.subject}
        apply_facts(self.options.subjects, [recording.subject_facts], [who], recording.warnings)
        return recording
