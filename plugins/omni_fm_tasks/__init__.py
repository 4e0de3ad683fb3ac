"""Tasks that need no code: labels from a column of the tables, or from events."""

from typing import Literal

from pydantic import Field

from omni_fm.extension import Names, Options, Registration, hookimpl


class ColumnOptions(Options):
    column: str
    table: Literal["channels", "recordings", "subjects"] | None = None
    classes: Names = Field(default_factory=list)
    unit: Literal["window", "channel", "recording", "subject"] = "window"


class EventOptions(Options):
    labels: Names = Field(min_length=1)
    background: str | None = "background"
    overlap: float = Field(0.5, gt=0, le=1)


@hookimpl
def omni_fm_tasks() -> list[Registration]:
    return [
        Registration(
            "column",
            "Classes from a fact of each window's channel, recording or subject",
            "omni_fm_tasks.column:Column",
            ColumnOptions,
        ),
        Registration(
            "event",
            "Classes from the events that each window overlaps",
            "omni_fm_tasks.event:Events",
            EventOptions,
        ),
    ]
