"""The sources' options. docs/corpora.md explains each."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from omni_fm.extension import Names, Options


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"it should be a regular expression ({error})") from None
    return pattern


def _as_column(name: str) -> str:
    """Spell a name as ``read_table`` does."""
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


Pattern = Annotated[str, AfterValidator(_compiles)]
Column = Annotated[str, AfterValidator(_as_column)]
Value = float | str | None


class FactRule(Options):
    """Makes a fact from a corpus's own columns. A bare value is the fact of every row."""

    column: Names = Field(default_factory=list)
    values: dict[Pattern, Value] = Field({".*": r"\g<0>"})
    rest: Value = None

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_value(cls, value: object) -> object:
        return value if isinstance(value, dict | cls) else {"values": {".*": value}}

    @field_validator("column")
    @classmethod
    def _spelt_as_read(cls, names: list[str]) -> list[str]:
        return [_as_column(name) for name in names]

    @model_validator(mode="after")
    def _groups_exist(self) -> Self:
        for pattern, value in self.values.items():
            try:
                re.sub(pattern, str(value), "")
            except (re.error, IndexError) as error:
                raise ValueError(f"the value {value} does not fit {pattern} ({error})") from None
        return self


class EventRule(Options):
    """Gives a corpus's own events a common label."""

    label: str
    match: Pattern
    until: Pattern | None = None
    column: Column = "label"
    channel: Column | None = None
    facts: dict[Column, Value] = Field(default_factory=dict)


FactRules = dict[Column, FactRule]


class CorpusOptions(Options):
    include: str = "*"


class FilesOptions(CorpusOptions):
    subject: str | None = None  # "folder", "file", or a regular expression
    sfreq: float | None = Field(None, ge=1, le=1e6)
    variable: str | None = None
    subjects: FactRules = Field(default_factory=dict)
    recordings: FactRules = Field(default_factory=dict)

    @field_validator("subject")
    @classmethod
    def _is_a_rule(cls, value: str | None) -> str | None:
        try:
            re.compile(value or "")
        except re.error as error:
            raise ValueError(
                f"it should be folder, file or a regular expression ({error})"
            ) from None
        return value

    @field_validator("subjects", "recordings")
    @classmethod
    def _read_known_columns(cls, rules: FactRules) -> FactRules:
        for rule in rules.values():
            if not set(rule.column) <= {"path", "folder", "subject"}:
                raise ValueError("a rule's column should be path, folder or subject")
        return rules


class SegmentsOptions(CorpusOptions):
    subjects: FactRules = Field(default_factory=dict)


class BidsOptions(CorpusOptions):
    subjects: FactRules = Field(default_factory=dict)
    recordings: FactRules = Field(default_factory=dict)
    channels: FactRules = Field(default_factory=dict)
    events: list[EventRule] = Field(default_factory=list)


class OmniOptions(BidsOptions):
    waveforms: bool = False


class HelsinkiOptions(CorpusOptions):
    experts: int = Field(1, ge=1, le=3)  # who must mark a second for it to be a `seizure`
