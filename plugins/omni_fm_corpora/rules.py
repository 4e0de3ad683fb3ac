"""Turns a corpus's own columns and words into the common facts, by the rules of a spec."""

import re
from collections.abc import Sequence
from dataclasses import replace

from omni_fm.extension import Event, Facts, InputError, Recording, listing
from omni_fm_corpora.corpus import end_of
from omni_fm_corpora.options import EventRule, FactRule, FactRules, Value

_BLANK = "n/a"


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"
    return _BLANK if value is None else str(value)


def _match(pattern: str, text: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, text, re.I | re.S)


def apply_facts(
    rules: FactRules, rows: Sequence[Facts], keys: Sequence[Facts], warnings: list[str]
) -> None:
    """Add the rules' facts to the rows of one table. ``keys`` are further columns to read."""
    stated = [row | key for row, key in zip(rows, keys, strict=True)]
    for name, rule in rules.items():
        if absent := [c for c in rule.column if not any(c in row for row in stated)]:
            warnings.append(f"Its tables have no column {listing(absent)} to tell its {name}.")
        cells = [" ".join(_text(row.get(column)) for column in rule.column) for row in stated]
        for row, value in zip(rows, _values(name, rule, cells, warnings), strict=True):
            if name == "status" and (value is None or _text(row.get(name)).lower() == "bad"):
                continue  # a rule can leave more channels out, but brings none back
            if row.get(name) not in (None, value):
                row[f"stated_{name}"] = row[name]
            row[name] = value


def _values(name: str, rule: FactRule, cells: list[str], warnings: list[str]) -> list[Value]:
    known: dict[str, Value] = {}
    for cell in set(cells):
        for pattern, value in rule.values.items():
            if match := _match(pattern, cell):
                known[cell] = _expanded(match, value)
                break
    if rule.rest is None and (strange := sorted(set(cells) - {*known, _BLANK})):
        warnings.append(
            f"The spec does not know the value {listing(strange, 3)} of "
            f"{listing(rule.column)}, so {name} is left unknown there."
        )
    # A table that marks no row at all says nothing about the rest.
    rest = rule.rest if any(value is not None for value in known.values()) else None
    return [known.get(cell, rest) for cell in cells]


def _expanded(match: re.Match[str], value: Value) -> Value:
    if not isinstance(value, str):
        return value
    text = match.expand(value)
    if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", text):
        return float(text)
    return None if text == _BLANK else text


def apply_events(rules: Sequence[EventRule], recording: Recording) -> None:
    """Relabel each event by the first rule that matches it, and join pairs of marks."""
    if not rules:
        return
    others = sorted(recording.events, key=lambda event: event.onset)
    stored = {channel.name for channel in recording.signal.channels}
    made: list[Event] = []
    for rule in rules:
        found, others = _paired(rule, others, recording) if rule.until else _single(rule, others)
        made += [each for event in found for each in _relabelled(rule, event, stored)]
    recording.events = made + others
    expected = recording.facts.get("state") == "ictal" and any(r.label == "seizure" for r in rules)
    if expected and not any(event.label == "seizure" for event in recording.events):
        raise InputError(
            "It is ictal, but no event marks its seizure. Check that its events.tsv is there, "
            "add its wording to source.events, or pass source.events=[] to go without seizures."
        )


def _cell(rule: EventRule, event: Event) -> str:
    return event.label if rule.column == "label" else _text(event.facts.get(rule.column))


def _single(rule: EventRule, events: list[Event]) -> tuple[list[Event], list[Event]]:
    found: list[Event] = []
    others: list[Event] = []
    for event in events:
        (found if _match(rule.match, _cell(rule, event)) else others).append(event)
    return found, others


def _paired(
    rule: EventRule, events: list[Event], recording: Recording
) -> tuple[list[Event], list[Event]]:
    found: list[Event] = []
    others: list[Event] = []
    begun: Event | None = None
    for event in events:
        ends = _match(str(rule.until), _cell(rule, event))
        begins = not ends and _match(rule.match, _cell(rule, event))
        if ends and begun:
            found.append(replace(begun, duration=event.onset - begun.onset))
            begun = None
        elif begins and not begun:
            begun = event
        else:
            others.append(event)
            if begins or ends:
                recording.warnings.append(
                    f"The mark '{event.label}' at {event.onset:g} s is not used, because a "
                    f"{rule.label} {'has already' if begins else 'has not'} begun."
                )
    if begun:
        recording.warnings.append(
            f"No mark ends the {rule.label} at {begun.onset:g} s. "
            "It is taken to last until the recording ends."
        )
        duration = max(0.0, end_of(recording.signal) - begun.onset)
        found.append(replace(begun, duration=duration, facts=begun.facts | {"doubtful": True}))
    return found, others


def _relabelled(rule: EventRule, event: Event, stored: set[str]) -> list[Event]:
    match = _match(rule.match, _cell(rule, event))
    groups = match.groupdict() if match else {}
    cell = groups.pop("channel", None) or event.facts.get(rule.channel or "") or event.channel
    facts: Facts = {**event.facts, "stated_label": event.label, **groups, **rule.facts}
    return [
        Event(event.onset, event.duration, rule.label, channel, dict(facts))
        for channel in channels_in(_text(cell), stored)
    ]


def channels_in(cell: str, stored: set[str]) -> list[str | None]:
    """Read a list of channels, in which ``HL1-2`` is the pair ``HL1-HL2``. None means all."""
    names: list[str | None] = []
    for part in (part.strip() for part in re.split("[,;]", cell)):
        for name in [part] if part in stored else part.split():
            if name not in stored:
                name = re.sub(r"^(.*[^-0-9])([0-9]+)-(?=[0-9]+$)", r"\1\2-\1", name)
            names.append(None if name.lower() in ("all", _BLANK) else name)
    return list(dict.fromkeys(names)) or [None]
