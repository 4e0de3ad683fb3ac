"""Re-export the table readers, because plugins import them from ``omni_fm.signals``.

They are defined in ``omni_fm.tables``. The lazy loader in ``__init__.py`` can only export names
from modules inside this package, so they pass through this one.
"""

from omni_fm.tables.events import EVENT_ALIASES, event_from_row
from omni_fm.tables.reader import Row, read_table
from omni_fm.tables.sidecars import read_json, read_lines

__all__ = ["EVENT_ALIASES", "Row", "event_from_row", "read_json", "read_lines", "read_table"]
