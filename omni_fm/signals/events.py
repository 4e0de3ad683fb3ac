"""Reads an event from a table's row."""

from collections.abc import Collection

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Event
from omni_fm.signals.tables import Row

# Other names of an event table's columns, for ``read_table``.
EVENT_COLUMNS = {
    **dict.fromkeys(("start", "start_time", "onset_(s)", "onset_s", "start_(s)"), "onset"),
    **dict.fromkeys(("end_time", "stop", "stop_time", "end_(s)", "offset"), "end"),
    **dict.fromkeys(("duration_(s)", "duration_s"), "duration"),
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
