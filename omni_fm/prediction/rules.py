"""The user's rules for turning windows' probabilities into events."""

from typing import Any, Literal

from pydantic import Field

from omni_fm.extension.options import Options
from omni_fm.models.config import ModelConfig, with_threshold


class EventRules(Options):
    threshold: float | None = Field(
        ge=0, le=1, description="The probability from which a window is positive."
    )
    merge: float = Field(ge=0, description="Join events at most this many seconds apart.")
    min_duration: float = Field(ge=0, description="Then drop events under this many seconds.")
    events_on: Literal["each", "mean"] | None = Field(
        description="Find events on each channel, or in the mean over the channels."
    )

    def applied_to(self, config: ModelConfig) -> ModelConfig:
        """Put ``threshold`` and ``events_on``, where they are set, in place of the model's own."""
        changes: dict[str, Any] = {}
        if self.events_on is not None:
            on_mean = self.events_on == "mean"
            changes["findings"] = config.findings.model_copy(update={"on_all_channels": on_mean})
        if self.events_on == "each" and config.unit == "window":
            # That threshold was chosen for single windows, and the event threshold for their mean.
            changes["event_threshold"] = config.threshold
        return with_threshold(config.model_copy(update=changes), self.threshold)
