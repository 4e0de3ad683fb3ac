"""Define the user's rules for turning the probabilities of windows into events.

A model's config has two thresholds. ``threshold`` is for the ``unit`` that the model was scored on,
such as a window or a whole channel. ``event_threshold`` is the one that ``predict`` uses to find
events. The config's ``findings`` say whether events are found in the mean over the channels.
"""

from typing import Any, Literal

from pydantic import Field

from omni_fm.extension.options import Options
from omni_fm.models.config import ModelConfig, with_threshold


class EventRules(Options):
    """The options of ``predict`` that decide what an event is.

    ``threshold`` and ``events_on`` may be None, which keeps the model's setting. ``merge`` and
    ``min_duration`` always need a number, because a model does not store them.
    """

    threshold: float | None = Field(
        ge=0, le=1, description="The lowest probability at which a window is positive."
    )
    merge: float = Field(ge=0, description="Join events at most this many seconds apart.")
    min_duration: float = Field(
        ge=0, description="After joining, drop events that are shorter than this many seconds."
    )
    events_on: Literal["each", "mean"] | None = Field(
        description="Find events on each channel, or in the mean over the channels."
    )

    def applied_to(self, config: ModelConfig) -> ModelConfig:
        """Return a copy of a model's config with the user's ``threshold`` and ``events_on``."""
        changes: dict[str, Any] = {}
        if self.events_on is not None:
            on_mean = self.events_on == "mean"
            # `on_all_channels` means that events come from the mean over the channels.
            changes["findings"] = config.findings.model_copy(update={"on_all_channels": on_mean})
        if self.events_on == "each" and config.unit == "window":
            # `event_threshold` may have been chosen for the mean over the channels. `threshold` was
            # chosen for single windows, so it is the right one for single channels.
            changes["event_threshold"] = config.threshold
        # The user's threshold, if there is one, replaces both `threshold` and `event_threshold`.
        return with_threshold(config.model_copy(update=changes), self.threshold)
