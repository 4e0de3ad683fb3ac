"""The names of ``omni_fm.tables`` that plugins import from ``omni_fm.signals``."""

from omni_fm.tables.events import EVENT_ALIASES, event_from_row
from omni_fm.tables.reader import Row, read_table
from omni_fm.tables.sidecars import read_json, read_lines

__all__ = ["EVENT_ALIASES", "Row", "event_from_row", "read_json", "read_lines", "read_table"]
