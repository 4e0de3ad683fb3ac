"""Define the options of the sources, which are the keys under ``source`` in a shard spec.

A source is a plugin that reads a corpus, and a shard spec is the YAML file that says how its
recordings become windows. A fact is a named value of a subject, a recording, a channel or an event,
such as ``soz``. Corpora write the same thing in different ways, so a spec has rules that translate
a corpus's columns and event labels to the ones that all corpora share. ``rules.py`` applies the
rules, and docs/corpora.md has examples.
"""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from omni_fm.extension import Names, Options


def _check_pattern(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"it should be a regular expression ({error})") from None
    return pattern


def _normalise_column(name: str) -> str:
    """Write a column's name as ``read_table`` does: in lower case, with underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


Pattern = Annotated[str, AfterValidator(_check_pattern)]
Column = Annotated[str, AfterValidator(_normalise_column)]
Value = float | str | None


class FactRule(Options):
    """A rule that derives one fact from a corpus's columns.

    A bare value in place of the rule, as in ``vigilance: asleep``, gives every row that value.
    """

    column: Names = Field(
        default_factory=list,
        description="The column to read. The cells of several columns are joined by spaces.",
    )
    values: dict[Pattern, Value] = Field(
        {".*": r"\g<0>"},
        description="Regular expressions for the whole cell, each with the value that it gives. "
        "The first match wins, a value may refer to the pattern's groups, and by default the cell "
        "is copied.",
    )
    rest: Value = Field(
        None,
        description="The value of the rows that no pattern matches. It applies only if some row "
        "of the same table got a value.",
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_value(cls, value: object) -> object:
        return value if isinstance(value, dict | cls) else {"values": {".*": value}}

    @field_validator("column")
    @classmethod
    def _normalise_columns(cls, names: list[str]) -> list[str]:
        return [_normalise_column(name) for name in names]

    @model_validator(mode="after")
    def _check_group_references(self) -> Self:
        for pattern, value in self.values.items():
            try:
                # This fails if the value refers to a group that the pattern does not have.
                re.sub(pattern, str(value), "")
            except (re.error, IndexError) as error:
                raise ValueError(f"the value {value} does not fit {pattern} ({error})") from None
        return self


class EventRule(Options):
    """A rule that gives some of a corpus's events a shared label, such as ``seizure``."""

    label: str = Field(description="The new label of the events that match.")
    match: Pattern = Field(
        description="A regular expression for the whole cell, in any letter case. Its named "
        "groups become facts of the event, and a group named channel gives the event's channels."
    )
    until: Pattern | None = Field(
        None,
        description="A regular expression for the mark that ends the event. If it is set, an "
        "event lasts from a mark that fits match to the next mark that fits this.",
    )
    column: Column = Field(
        "label", description="The column of the events that match and until are compared with."
    )
    channel: Column | None = Field(
        None,
        description="A column that lists the event's channels, in which HL1-2 means the pair "
        "HL1-HL2. Each channel gets a copy of the event.",
    )
    facts: dict[Column, Value] = Field(
        default_factory=dict, description="Facts that every matching event gets, by name."
    )


FactRules = dict[Column, FactRule]  # by the name of the fact that each rule derives


class CorpusOptions(Options):
    """The options that every source has."""

    include: str = Field(
        "*",
        description="Read only the files whose path within the input matches this wildcard "
        "pattern, such as sub-0*.",
    )


class FilesOptions(CorpusOptions):
    """The options of the source ``files``."""

    subject: str | None = Field(
        None,
        description="How to find a recording's subject: folder (the first folder below the "
        "input), file (each file is a subject), or a regular expression that is searched for in "
        "the path. Its first group, or else its whole match, is the subject.",
    )
    sfreq: float | None = Field(
        None,
        ge=1,
        le=1e6,
        description="The sampling rate of bare arrays, such as text or MAT files, in Hz. A folder "
        "is searched for bare arrays only if this is set.",
    )
    variable: str | None = Field(
        None, description="The variable that holds the signal, if a file has several arrays."
    )
    subjects: FactRules = Field(
        default_factory=dict,
        description="A rule for each fact to give the subjects. A rule can read the columns "
        "path, folder and subject.",
    )
    recordings: FactRules = Field(
        default_factory=dict,
        description="A rule for each fact to give the recordings. A rule can read the columns "
        "path, folder and subject.",
    )

    @field_validator("subject")
    @classmethod
    def _check_subject_rule(cls, value: str | None) -> str | None:
        try:
            re.compile(value or "")  # "folder" and "file" are valid patterns too
        except re.error as error:
            raise ValueError(
                f"it should be folder, file or a regular expression ({error})"
            ) from None
        return value

    @field_validator("subjects", "recordings")
    @classmethod
    def _check_rule_columns(cls, rules: FactRules) -> FactRules:
        for rule in rules.values():
            if not set(rule.column) <= {"path", "folder", "subject"}:
                raise ValueError("a rule's column should be path, folder or subject")
        return rules


class SegmentsOptions(CorpusOptions):
    """The options of the source ``mayo-fnusa``."""

    subjects: FactRules = Field(
        default_factory=dict,
        description="A rule for each fact to give the subjects, such as split. A rule can read "
        "the column subject, which is the patient's number.",
    )


class BidsOptions(CorpusOptions):
    """The options of the sources that read BIDS datasets."""

    subjects: FactRules = Field(
        default_factory=dict,
        description="A rule for each fact to give the subjects. A rule can read subject and the "
        "columns of participants.tsv.",
    )
    recordings: FactRules = Field(
        default_factory=dict,
        description="A rule for each fact to give the recordings. A rule can read subject, "
        "session, task, acquisition and run, which come from the file's name.",
    )
    channels: FactRules = Field(
        default_factory=dict,
        description="A rule for each fact to give the channels. A rule can read subject, name, "
        "and the columns of channels.tsv and electrodes.tsv.",
    )
    events: list[EventRule] = Field(
        default_factory=list,
        description="Rules that relabel events. The first rule that matches an event applies, "
        "and an event that no rule matches keeps its label.",
    )


class OmniOptions(BidsOptions):
    """The options of the source ``omni-ieeg``."""

    waveforms: bool = Field(
        False,
        description="Read the annotated HFO waveforms in derivatives/hfo_annotation instead of "
        "the whole recordings.",
    )


class HelsinkiOptions(CorpusOptions):
    """The options of the source ``helsinki``."""

    experts: int = Field(
        1,
        ge=1,
        le=3,
        description="How many of the three experts must mark a second for it to get the label "
        "seizure.",
    )
