"""Label each window with a value from the table of channels, recordings or subjects.

Such a column is called a fact. Examples are a channel's ``lobe`` and a subject's ``diagnosis``.

A task gives each window a class. It gets the ``tables`` that describe the shard sets, which are the
stored windows. ``tables.index`` has one row for each window. ``fact`` looks up a column's value for
each window.
"""

import re

import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, Task, fact, listing, unknown
from omni_fm_tasks.facts import UNITS
from omni_fm_tasks.options import ColumnOptions

MAX_CLASSES = 100

_TABLE_NAMES = ("channels", "recordings", "subjects")


class Column(Task):
    """The task ``column``: each value of a column is a class.

    The platform calls ``label`` before it splits the data.
    """

    def __init__(self, options: ColumnOptions) -> None:
        self.options = options
        self.unit = UNITS[options.unit]  # what is scored as one item
        self.ignored_labels = options.ignore or ()  # the time of these events is left out

    def label(self, tables: Tables) -> Labels:
        """Give each window the class of its value, or -1 if it is missing or is not a class."""
        table_name, column = self._find_column(tables)
        values = fact(tables, table_name, column)
        window_values = values.map(
            {value: _class_name(value) for value in values.dropna().unique()}
        )
        distinct_values = sorted(window_values.dropna().unique(), key=_natural_sort_key)
        classes = list(dict.fromkeys(self.options.classes)) or distinct_values
        if len(classes) > MAX_CLASSES:
            raise InputError(
                f"The column {column} has {len(distinct_values):,} different values, but a task "
                f"has at most {MAX_CLASSES} classes. Choose some with task.classes=[...]."
            )
        # "Yes" beside "yes" would silently become another class, or be left out.
        case_variants = {
            name
            for name in distinct_values
            if any(name != other and name.lower() == other.lower() for other in classes)
        }
        if case_variants:
            raise InputError(
                f"The column {column} has {listing(sorted(case_variants))}, but a class is the "
                "same word in another letter case. Spell each class in one way."
            )
        return Labels(
            classes,
            pd.Index(classes).get_indexer(window_values.astype(object)),  # -1 if not a class
            # `on_all_channels` means that events come from the mean over the channels.
            on_all_channels=table_name != "channels",
        )

    def _find_column(self, tables: Tables) -> tuple[str, str]:
        """Return the name of the table that has the column, and the column's stored name."""
        requested = self.options.column
        # The columns of users' tables are stored in lower case, with underscores.
        normalised = re.sub(r"[\s_-]+", "_", requested.lower())
        table_names = [self.options.table] if self.options.table else list(_TABLE_NAMES)
        matches: dict[str, str] = {}
        all_columns: list[str] = []
        for table_name in table_names:
            columns = list(getattr(tables, table_name).columns)
            all_columns += columns
            if normalised in columns:
                matches[table_name] = normalised
            elif requested in columns:
                matches[table_name] = requested
        if not matches:
            raise InputError(f"task.column: {unknown('column', requested, all_columns)}")
        if len(matches) > 1:
            raise InputError(
                f"The column {requested} is in the tables {' and '.join(matches)}. "
                "Choose one with task.table=NAME."
            )
        return matches.popitem()


def _class_name(value: object) -> str:
    """Write a value as text, with 2.0 as ``2``."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _natural_sort_key(name: str) -> list[object]:
    """Sort ``A2`` before ``A10``."""
    parts = re.split(r"([0-9]+)", name)  # the digits are at the odd positions
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]
