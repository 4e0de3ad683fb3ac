"""Translate a corpus's columns and event labels to the ones that all corpora share.

A fact is a named value of a subject, a recording, a channel or an event, such as ``soz``. The
rules come from the shard spec, which is the YAML file that says how to shard a corpus. For example,
this rule derives the fact ``outcome`` from a column of Engel classes::

    outcome: {column: engel, values: {"1.?": 1, "[234].?": 0}}

``FactRule`` and ``EventRule`` in ``options.py`` describe the keys of a rule.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from omni_fm.extension import Event, Facts, InputError, Recording, listing
from omni_fm_corpora.corpus import end_time
from omni_fm_corpora.options import EventRule, FactRule, FactRules, Value

_BLANK = "n/a"  # the text that patterns see for an empty cell
# Longer numbers stay text, because a float keeps only 15 digits exactly.
_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
# The start of a shortened pair such as HL1-2. The groups are the electrode and the first contact.
_SHORTENED_PAIR = re.compile(r"^(.*[^-0-9])([0-9]+)-(?=[0-9]+$)")


def _as_text(value: object) -> str:
    """Write a value as patterns see it: 1.0 as ``1``, and None as ``n/a``."""
    if isinstance(value, float):
        return f"{value:.15g}"
    return _BLANK if value is None else str(value)


def _match(pattern: str, text: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, text, re.IGNORECASE | re.DOTALL)


def apply_fact_rules(
    rules: FactRules, rows: Sequence[Facts], extra_columns: Sequence[Facts], warnings: list[str]
) -> None:
    """Add the facts that rules derive to the rows of one table.

    If a rule replaces a value, the old value is kept as ``stated_NAME``.

    Parameters
    ----------
    rules : dict of str to FactRule
        The rule for each fact.
    rows : sequence of Facts
        The table, which is modified in place.
    extra_columns : sequence of Facts
        For each row, more values that the rules can read, such as the subject. They are not stored.
    warnings : list of str
        Gets a warning for each rule that meets a missing column or an unknown value.
    """
    # These are copies, so a rule never reads what an earlier rule wrote.
    input_rows = [row | extra for row, extra in zip(rows, extra_columns, strict=True)]
    available_columns = {column for row in input_rows for column in row}
    for fact_name, rule in rules.items():
        if missing := [column for column in rule.column if column not in available_columns]:
            warnings.append(
                f"The recording's tables have no column {listing(missing)}, which the rule for "
                f"{fact_name} reads."
            )
        cells = [
            " ".join(_as_text(row.get(column)) for column in rule.column) for row in input_rows
        ]
        values = _translate_cells(fact_name, rule, cells, warnings)
        for row, value in zip(rows, values, strict=True):
            old_value = row.get(fact_name)
            if fact_name == "status" and (value is None or _as_text(old_value).lower() == "bad"):
                continue  # a rule can mark more channels bad, but cannot make a bad one good
            if old_value not in (None, value):
                row[f"stated_{fact_name}"] = old_value
            row[fact_name] = value


def _translate_cells(
    fact_name: str, rule: FactRule, cells: list[str], warnings: list[str]
) -> list[Value]:
    """Return the fact's value for each cell."""
    value_of_cell: dict[str, Value] = {}
    for cell in set(cells):
        for pattern, value in rule.values.items():
            if match := _match(pattern, cell):
                value_of_cell[cell] = _expand_groups(match, value)
                break
    unmatched = sorted(set(cells) - {*value_of_cell, _BLANK})
    if unmatched and rule.rest is None:
        warnings.append(
            f"The spec does not know the value {listing(unmatched, 3)} of "
            f"{listing(rule.column)}, so {fact_name} is left unknown there."
        )
    # If no row got a value, the column was probably never filled in, so `rest` does not apply.
    any_row_has_value = any(value is not None for value in value_of_cell.values())
    default = rule.rest if any_row_has_value else None
    return [value_of_cell.get(cell, default) for cell in cells]


def _expand_groups(match: re.Match[str], value: Value) -> Value:
    """Fill a rule's value with the matched groups, and convert it to a number if it is one."""
    if not isinstance(value, str):
        return value
    text = match.expand(value)
    if _NUMBER.fullmatch(text):
        return float(text)
    return None if text == _BLANK else text


def apply_event_rules(rules: Sequence[EventRule], recording: Recording) -> None:
    """Relabel each of a recording's events by the first rule that matches it.

    A rule with ``until`` joins a start mark and an end mark into one event. Events that no rule
    matches are kept as they are.

    Raises
    ------
    InputError
        If the recording is ictal and a rule looks for seizures, but no seizure is found. The
        seizure would otherwise be labelled as background.
    """
    if not rules:
        return
    remaining = sorted(recording.events, key=lambda event: event.onset)
    channel_names = {channel.name for channel in recording.signal.channels}
    relabelled: list[Event] = []
    for rule in rules:
        if rule.until:
            matched, remaining = _match_pairs(rule, remaining, recording)
        else:
            matched, remaining = _match_events(rule, remaining)
        for event in matched:
            relabelled += _relabel(rule, event, channel_names)
    recording.events = relabelled + remaining

    is_ictal = recording.facts.get("state") == "ictal"
    has_seizure_rule = any(rule.label == "seizure" for rule in rules)
    has_seizure = any(event.label == "seizure" for event in recording.events)
    if is_ictal and has_seizure_rule and not has_seizure:
        raise InputError(
            "The recording is ictal, but no event marks its seizure. Check that its events.tsv is "
            "there, add its wording to source.events, or pass source.events=[] to go without "
            "seizures."
        )


def _text_to_match(rule: EventRule, event: Event) -> str:
    return event.label if rule.column == "label" else _as_text(event.facts.get(rule.column))


def _match_events(rule: EventRule, events: list[Event]) -> tuple[list[Event], list[Event]]:
    """Return the events that a rule matches, and the remaining ones."""
    matched: list[Event] = []
    remaining: list[Event] = []
    for event in events:
        if _match(rule.match, _text_to_match(rule, event)):
            matched.append(event)
        else:
            remaining.append(event)
    return matched, remaining


def _match_pairs(
    rule: EventRule, events: list[Event], recording: Recording
) -> tuple[list[Event], list[Event]]:
    """Return an event for each pair of a start and an end mark, and the remaining events."""
    matched: list[Event] = []
    remaining: list[Event] = []
    start_mark: Event | None = None  # of the event that has begun and not yet ended
    for event in events:
        text = _text_to_match(rule, event)
        is_end = _match(str(rule.until), text) is not None
        is_start = not is_end and _match(rule.match, text) is not None
        if is_end and start_mark:
            matched.append(replace(start_mark, duration=event.onset - start_mark.onset))
            start_mark = None
        elif is_start and not start_mark:
            start_mark = event
        else:
            remaining.append(event)
            if is_start or is_end:
                reason = "has already begun" if is_start else "has not begun"
                recording.warnings.append(
                    f"The mark '{event.label}' at {event.onset:g} s is not used, because a "
                    f"{rule.label} {reason}."
                )
    if start_mark:
        recording.warnings.append(
            f"No mark ends the {rule.label} at {start_mark.onset:g} s. "
            "The event is taken to last until the recording ends."
        )
        duration = max(0.0, end_time(recording.signal) - start_mark.onset)
        facts = start_mark.facts | {"doubtful": True}
        matched.append(replace(start_mark, duration=duration, facts=facts))
    return matched, remaining


def _relabel(rule: EventRule, event: Event, channel_names: set[str]) -> list[Event]:
    """Return a copy of the event with the rule's label, for each channel that it is on."""
    match = _match(rule.match, _text_to_match(rule, event))
    groups = match.groupdict() if match else {}
    channels_from_pattern = groups.pop("channel", None)
    channels_from_column = event.facts.get(rule.channel or "")
    # The first of these three that names any channel is used.
    channel_list = channels_from_pattern or channels_from_column or event.channel
    facts: Facts = {**event.facts, "stated_label": event.label, **groups, **rule.facts}
    return [
        Event(event.onset, event.duration, rule.label, channel, dict(facts))
        for channel in parse_channel_list(_as_text(channel_list), channel_names)
    ]


def parse_channel_list(cell: str, channel_names: set[str]) -> list[str | None]:
    """Split a table's cell into channel names.

    Parameters
    ----------
    cell : str
        Names, separated by commas, semicolons or spaces.
    channel_names : set of str
        The recording's channels. These are neither split at spaces nor expanded.

    Returns
    -------
    list of (str or None)
        Each name once. None means all channels, and stands for ``all``, ``n/a`` or an empty cell.

    Examples
    --------
    >>> parse_channel_list("EEG Cz; HL1-2 A1", {"EEG Cz"})
    ['EEG Cz', 'HL1-HL2', 'A1']
    """
    channels: list[str | None] = []
    for part in re.split("[,;]", cell):
        names = [part.strip()] if part.strip() in channel_names else part.split()
        for name in names:
            if name not in channel_names:
                name = _SHORTENED_PAIR.sub(r"\1\2-\1", name)
            channels.append(None if name.lower() in ("all", _BLANK) else name)
    return list(dict.fromkeys(channels)) or [None]
