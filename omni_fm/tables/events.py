"""Reads an event from a table's row."""

import logging
import re
from collections.abc import Collection, Sequence

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Event
from omni_fm.tables.reader import Row

log = logging.getLogger(__name__)

_TIMES = {
    "onset": ("onset", "start", "start_time", "onset_time", "begin", "seizure_start"),
    "end": ("end", "end_time", "stop", "stop_time", "offset", "seizure_end"),
    "duration": ("duration", "dur", "length"),
}
_SECONDS = (
    "",
    *(
        form.format(unit)
        for unit in ("s", "sec", "secs", "seconds")
        for form in ("_{}", "_({})", "({})", "_[{}]")
    ),
)
# Other names of an event table's columns, for ``read_table``.
EVENT_ALIASES = {
    **{name + unit: proper for proper in _TIMES for name in _TIMES[proper] for unit in _SECONDS},
    **dict.fromkeys(("trial_type", "eventtype", "event_type"), "label"),
}
_OTHER_LABELS = ("description", "event", "annotation", "type", "value")


def event_from_row(row: Row, without: Collection[str] = ()) -> Event:
    """Read ``onset``, ``duration`` or ``end``, ``label`` and ``channel``. The rest are facts."""
    onset, duration = row.number("onset"), row.number("duration")
    if onset is None:
        raise InputError(f"{row.where}: the onset is missing. Give it in seconds.")
    if duration is None and (end := row.number("end")) is not None:
        duration = end - onset
    if duration is not None and duration < 0:
        raise InputError(f"{row.where}: the event ends before it begins. Correct its times.")
    label = next(filter(None, map(row.text, ("label", *_OTHER_LABELS))), "event")
    facts = row.facts(without={"onset", "duration", "end", "label", "channel", *without})
    return Event(onset, duration or 0.0, label, row.text("channel"), facts)


def check_durations(rows: Sequence[Row]) -> None:
    """An event without a duration is an instant, which must not happen by a column's name."""
    instants = [row for row in rows if not (row.text("duration") or row.text("end"))]
    if len(instants) == len(rows):
        for column, value in rows[0].facts().items():
            if value is not None and re.search(
                r"duration|dur(\b|_)|length|offset|stop|(\b|_)(dur|end)", column
            ):
                raise InputError(
                    f"{rows[0].where}: the column {column} is not read as the events' length. "
                    "Name it duration or end, and give it in seconds."
                )
    if instants:
        log.warning(
            "%s: %d event(s) have no duration or end, and are taken as instants.",
            instants[0].where,
            len(instants),
        )
