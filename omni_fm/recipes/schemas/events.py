"""Define the section ``events`` of a fine-tuning recipe. See also docs/seizure-detector.md.

It asks for a *decoding*: the steps that turn the probabilities of windows into seizure events. Each
step's key lists the values to try on the validation set. A *moment* is all channels at one time.
"""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from omni_fm.extension.options import Options
from omni_fm.recipes.schemas.common import Several

_MOST_COMBINATIONS = 1000

_Values = Annotated[list[Annotated[float, Field(ge=0, le=86400)]], Several, Field(min_length=1)]


def _check_channel_count(value: object) -> object:
    if value != "all" and not (str(value).isdecimal() and int(str(value)) >= 1):
        raise ValueError("it should be 1 or more, or all")
    return value


_ChannelCount = Annotated[int | Literal["all"], BeforeValidator(_check_channel_count)]


class EventSearch(Options):
    """The decodings to try, and the false alarms that the chosen one may have."""

    false_alarms: float = Field(
        1.0,
        ge=0,
        description="The most false alarms an hour that the validation set may have. Of the "
        "settings that keep to it, the one that finds the most seizures is stored in the model.",
    )
    top_channels: Annotated[list[_ChannelCount], Several, Field(min_length=1)] = Field(
        [3, "all"],
        description="A moment's score is the mean log-odds of this many channels, the highest.",
    )
    smoothing: _Values = Field(
        [0, 8], description="The seconds over which the scores are averaged."
    )
    hysteresis: _Values = Field(
        [0, 2],
        description="An event extends for as long as the score stays within this many log-odds "
        "below the threshold.",
    )
    merge: _Values = Field([30], description="Events at most this many seconds apart are joined.")
    min_duration: _Values = Field(
        [0, 6], description="Then the events that are shorter than this many seconds are dropped."
    )

    @property
    def values_by_step(self) -> dict[str, list[float | None]]:
        """The values to try for each step, with None for all channels."""
        values = self.model_dump(exclude={"false_alarms"})
        values["top_channels"] = [None if n == "all" else n for n in self.top_channels]
        return values

    @model_validator(mode="before")
    @classmethod
    def _accept_true(cls, value: object) -> object:
        return {} if value is True else value

    @model_validator(mode="after")
    def _limit_the_search(self) -> Self:
        if math.prod(map(len, self.values_by_step.values())) > _MOST_COMBINATIONS:
            raise ValueError(f"the lists should give at most {_MOST_COMBINATIONS:,} combinations")
        return self
