"""Find and read the sidecars of a BIDS recording.

A sidecar is a JSON or TSV file that describes recordings. By BIDS's inheritance principle, it
applies to every recording in or below its folder whose name has all the sidecar's entities. An
entity is a key-value pair in a file's name, such as ``task-rest``.

A table's row is returned as facts: a dictionary from each column's name to its value.
"""

import os
from pathlib import Path

from omni_fm.extension import Facts
from omni_fm.signals import read_table
from omni_fm_corpora.corpus import absolute_path
from omni_fm_corpora.file_cache import parse_cached, read_grouped_rows, unique_row


def parse_entities(path: Path) -> dict[str, str]:
    """Return the key-value pairs in a file's name.

    Examples
    --------
    >>> parse_entities(Path("sub-01_task-rest_ieeg.edf"))
    {'sub': '01', 'task': 'rest'}
    """
    parts_before_suffix = path.name.split("_")[:-1]
    return dict(part.split("-", 1) for part in parts_before_suffix if "-" in part)


def dataset_root(path: Path) -> Path:
    """Return the folder above the subject's folder, or the file's folder if there is none."""
    path = absolute_path(path)
    # A recording lies at most three folders deep, as in sub-01/ses-01/ieeg/.
    for folder in path.parents[:3]:
        if folder.name.startswith("sub-"):
            return folder.parent
    return path.parent


def find_sidecars(path: Path, ending: str) -> list[Path]:
    """List the sidecars that apply to a recording.

    Parameters
    ----------
    path : Path
        The recording's file.
    ending : str
        The last part of the sidecar's name, such as ``channels.tsv``.

    Returns
    -------
    list of Path
        From the most general to the most specific, so the last one takes precedence.
    """
    path = absolute_path(path)
    recording_entities = parse_entities(path)
    root_depth = path.parents.index(dataset_root(path))
    sidecars = []
    for folder in reversed(path.parents[: root_depth + 1]):
        candidates = [
            file
            for file in folder.glob(f"*{ending}")
            if file.name.split("_")[-1] == ending and not file.name.startswith(".")
        ]
        candidates.sort(key=lambda file: (len(parse_entities(file)), file))
        sidecars += [file for file in candidates if _applies_to(file, recording_entities)]
    return sidecars


def _applies_to(sidecar: Path, recording_entities: dict[str, str]) -> bool:
    # `space` names the coordinate system of electrodes.tsv, and a recording's name never has it.
    return all(
        recording_entities.get(key) == value
        for key, value in parse_entities(sidecar).items()
        if key != "space"
    )


def subject_key(name: str) -> str:
    """Normalise a subject's name, so that ``sub-A1`` and ``a1`` are equal."""
    return name.lower().removeprefix("sub-")


def read_participant_facts(root: Path, subject: str, warnings: list[str]) -> Facts:
    """Return a subject's row of ``participants.tsv``, or no facts if there is no such row."""
    table = root / "participants.tsv"
    if not os.path.lexists(table):
        return {}
    rows_by_subject = read_grouped_rows(table, "participant_id", key=subject_key)
    row = unique_row(rows_by_subject.get(subject_key(subject)), subject)
    if rows_by_subject and not row:
        warnings.append(f"participants.tsv has no row for {subject}.")
    return row.facts(without=["participant_id"]) if row else {}


def read_channel_facts(path: Path) -> dict[str, Facts]:
    """Return each channel's row of ``channels.tsv``, joined with its row of ``electrodes.tsv``."""
    channels: dict[str, Facts] = {}
    if channel_tables := find_sidecars(path, "channels.tsv"):
        cached_rows = parse_cached(_read_rows_by_name, channel_tables[-1])
        channels = {name: dict(facts) for name, facts in cached_rows.items()}  # safe to modify
    if electrode_tables := find_sidecars(path, "electrodes.tsv"):
        _add_electrode_facts(channels, electrode_tables[-1])
    return channels


def _add_electrode_facts(channels: dict[str, Facts], table: Path) -> None:
    entities = parse_entities(table)
    space: Facts = {"space": entities["space"]} if "space" in entities else {}
    rows = parse_cached(_read_rows_by_name, table)
    contacts = {name.lower(): facts for name, facts in rows.items()}
    for name, facts in channels.items():
        for column, value in (space | contacts.get(name.lower(), {})).items():
            # In this table, `type` is the electrode's make and not the kind of its signal.
            facts.setdefault("electrode_type" if column == "type" else column, value)


def _read_rows_by_name(table: Path) -> dict[str, Facts]:
    rows: dict[str, Facts] = {}
    for row in read_table(table, ["name"]):
        # A repeated name becomes NAME#2, NAME#3 and so on, as in the channels of a signal file.
        name = row.cell("name")
        occurrence = 1
        while name in rows:
            occurrence += 1
            name = f"{row.cell('name')}#{occurrence}"
        rows[name] = row.facts(without=["name"])
    return rows
