"""Turn a row of a table into an event, such as a seizure or a spike.

All times are in seconds from the start of the recording. The row's other columns become the
event's *facts*: named values, such as the rater, that are stored with the event.
"""

import logging
import re
from collections.abc import Collection, Sequence

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Event
from omni_fm.tables.reader import Row

log = logging.getLogger(__name__)

# The standard name of each time column, and the names that people use for it.
_TIME_COLUMNS = {
    "onset": ("onset", "start", "start_time", "onset_time", "begin", "seizure_start"),
    "end": ("end", "end_time", "stop", "stop_time", "offset", "seizure_end"),
    "duration": ("duration", "dur", "length"),
}
# The name of a time column may end with its unit, as in "onset_s" or "onset_(sec)".
_SECONDS_SUFFIXES = (
    "",
    *(
        template.format(unit)
        for unit in ("s", "sec", "secs", "seconds")
        for template in ("_{}", "_({})", "({})", "_[{}]")
    ),
)
# Maps other names of an event table's columns to the standard ones. Pass it to ``read_table``.
EVENT_ALIASES = {
    **{
        name + suffix: standard_name
        for standard_name, names in _TIME_COLUMNS.items()
        for name in names
        for suffix in _SECONDS_SUFFIXES
    },
    **dict.fromkeys(("trial_type", "eventtype", "event_type"), "label"),
}
# The first of these columns that has a value gives the label.
_LABEL_COLUMNS = ("label", "description", "event", "annotation", "type", "value")
_LOOKS_LIKE_DURATION = re.compile(r"duration|dur(\b|_)|length|offset|stop|(\b|_)(dur|end)")


def event_from_row(row: Row, without: Collection[str] = ()) -> Event:
    """Make an event from one row of an event table.

    Parameters
    ----------
    row : Row
        A row with the column ``onset``, in seconds. It may also have ``duration`` or ``end`` (in
        seconds), ``label`` and ``channel``. If it has no ``label``, the first of ``description``,
        ``event``, ``annotation``, ``type`` and ``value`` that is filled in is used, or "event".
    without : collection of str
        Further columns that should not be kept in the event's ``facts``.

    Returns
    -------
    Event
        Its duration is 0 if the row has neither ``duration`` nor ``end``. Its ``facts`` hold
        the row's other columns.

    Raises
    ------
    InputError
        If the onset is missing, a time is not a number, or the event ends before it begins.

    Examples
    --------
    ::

        rows = read_table(Path("seizures.csv"), ["onset"], EVENT_ALIASES)
        events = [event_from_row(row) for row in rows]
    """
    onset = row.number("onset")
    duration = row.number("duration")
    if onset is None:
        raise InputError(f"{row.where}: the onset is missing. Give it in seconds.")
    if duration is None:
        end = row.number("end")
        if end is not None:
            duration = end - onset
    if duration is not None and duration < 0:
        raise InputError(f"{row.where}: the event ends before it begins. Correct its times.")
    facts = row.facts(without={"onset", "duration", "end", "label", "channel", *without})
    return Event(onset, duration or 0.0, _label(row), row.text("channel"), facts)


def _label(row: Row) -> str:
    for column in _LABEL_COLUMNS:
        if label := row.text(column):
            return label
    return "event"


def check_durations(rows: Sequence[Row]) -> None:
    """Warn about events without a duration, which are treated as instants.

    If no row has a duration, and a column that was not recognised looks as if it holds one,
    raise an ``InputError``. Otherwise an unusual column name would shrink every event to 0 s.
    """
    instants = [row for row in rows if not (row.text("duration") or row.text("end"))]
    if len(instants) == len(rows):
        for column, value in rows[0].facts().items():
            if value is not None and _LOOKS_LIKE_DURATION.search(column):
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
