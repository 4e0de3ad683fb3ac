"""Finds and reads the sidecars of a BIDS recording, by BIDS's inheritance principle."""

import os
from pathlib import Path

from omni_fm.extension import Facts
from omni_fm.signals import read_table
from omni_fm_corpora.corpus import absolute
from omni_fm_corpora.parsed import parsed, rows_by, the_row


def entities(path: Path) -> dict[str, str]:
    """Return the key-value pairs in a file's name."""
    return dict(part.split("-", 1) for part in path.name.split("_")[:-1] if "-" in part)


def dataset_root(path: Path) -> Path:
    """Return the folder above the subject's, or the file's own if it lies in none."""
    path = absolute(path)
    own = next((folder for folder in path.parents[:3] if folder.name.startswith("sub-")), None)
    return own.parent if own else path.parent


def sidecars(path: Path, ending: str) -> list[Path]:
    """List the sidecars that apply to a recording, from the most general to its own."""
    path, root, own = absolute(path), dataset_root(path), entities(path).items()
    return [
        sidecar
        for folder in reversed(path.parents[: path.parents.index(root) + 1])
        for sidecar in sorted(folder.glob(f"*{ending}"), key=lambda f: (len(entities(f)), f))
        if sidecar.name.split("_")[-1] == ending
        and not sidecar.name.startswith(".")
        and all(entity in own for entity in entities(sidecar).items() if entity[0] != "space")
    ]


def subject_key(name: str) -> str:
    return name.lower().removeprefix("sub-")


def participant(root: Path, subject: str, warnings: list[str]) -> Facts:
    path = root / "participants.tsv"
    if not os.path.lexists(path):
        return {}
    rows = rows_by(path, "participant_id", key=subject_key)
    row = the_row(rows.get(subject_key(subject)), subject)
    if rows and not row:
        warnings.append(f"participants.tsv has no row for {subject}.")
    return row.facts(without=["participant_id"]) if row else {}


def channel_facts(path: Path) -> dict[str, Facts]:
    """Return the rows of ``channels.tsv``, each with its contact's row of ``electrodes.tsv``."""
    channels: dict[str, Facts] = {}
    for table in sidecars(path, "channels.tsv")[-1:]:
        channels = {name: dict(facts) for name, facts in parsed(_named_rows, table).items()}
    for table in sidecars(path, "electrodes.tsv")[-1:]:
        space: Facts = {key: value for key, value in entities(table).items() if key == "space"}
        contacts = {name.lower(): facts for name, facts in parsed(_named_rows, table).items()}
        for name, facts in channels.items():
            for column, value in (space | contacts.get(name.lower(), {})).items():
                # An electrode's type is its make, and not the kind of its signal.
                facts.setdefault("electrode_type" if column == "type" else column, value)
    return channels


def _named_rows(table: Path) -> dict[str, Facts]:
    facts: dict[str, Facts] = {}
    for row in read_table(table, ["name"]):
        name, copies = row.cell("name"), 1
        while name in facts:  # as the file's own duplicates are named
            copies += 1
            name = f"{row.cell('name')}#{copies}"
        facts[name] = row.facts(without=["name"])
    return facts
