"""Labels each window with a fact of its channel, its recording or its subject."""

import re

import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, Task, fact, listing, unknown
from omni_fm_tasks import ColumnOptions
from omni_fm_tasks.facts import KEYS, UNITS

MOST_CLASSES = 100


def _spelt(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


class Column(Task):
    def __init__(self, options: ColumnOptions) -> None:
        self.options = options
        self.unit = UNITS[options.unit]
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        name, column = self._locate(tables)
        stored = fact(tables, name, column)
        values = stored.map({value: _spelt(value) for value in stored.dropna().unique()})
        found = sorted(values.dropna().unique(), key=_natural)
        classes = list(dict.fromkeys(self.options.classes)) or found
        if len(classes) > MOST_CLASSES:
            raise InputError(
                f"The column {column} has {len(found):,} different values, and a task has at most "
                f"{MOST_CLASSES} classes. Choose some with task.classes=[...]."
            )
        alike = [
            value for value in found for c in classes if value != c and value.lower() == c.lower()
        ]
        if alike:
            raise InputError(
                f"The column {column} has {listing(sorted(set(alike)))}, in another letter case "
                "than a class. Spell each class in one way."
            )
        return Labels(
            classes,
            pd.Index(classes).get_indexer(values.astype(object)),
            on_all_channels=name != "channels",
        )

    def _locate(self, tables: Tables) -> tuple[str, str]:
        """Find the column. The names of users' columns are stored in lower case."""
        asked = self.options.column
        spellings = (asked, re.sub(r"[\s_-]+", "_", asked.lower()))
        columns = {name: getattr(tables, name).columns for name in KEYS}
        if self.options.table:
            columns = {self.options.table: columns[self.options.table]}
        found = {name: own for name in columns for own in spellings if own in columns[name]}
        if not found:
            known = [column for own in columns.values() for column in own]
            raise InputError(f"task.column: {unknown('column', asked, known)}")
        if len(found) > 1:
            raise InputError(
                f"The column {asked} is in the tables {' and '.join(found)}. "
                "Choose one with task.table=NAME."
            )
        return found.popitem()


def _natural(name: str) -> list[object]:
    """Order 2 before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
