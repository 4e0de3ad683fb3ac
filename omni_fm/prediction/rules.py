"""Define the user's rules for turning the probabilities of windows into events.

A model's config has two thresholds. ``threshold`` is for the ``unit`` that the model was scored on,
such as a window or a whole channel. ``event_threshold`` is the one that ``predict`` uses to find
events. The config's ``findings`` say whether events are found over all channels together. A seizure
model may also have a ``decoding``: the steps to events that were chosen on its validation set.
"""

from typing import Any, Literal, Self

from pydantic import Field

from omni_fm.extension.options import Options
from omni_fm.models.config import ModelConfig, with_false_alarms, with_threshold


class EventRules(Options):
    """The options of ``predict`` that decide what an event is. None keeps the model's setting."""

    threshold: float | None = Field(
        ge=0, le=1, description="The lowest probability at which a window is positive."
    )
    merge: float | None = Field(ge=0, description="Join events at most this many seconds apart.")
    min_duration: float | None = Field(
        ge=0, description="After joining, drop events that are shorter than this many seconds."
    )
    events_on: Literal["each", "mean"] | None = Field(
        description="Find events on each channel, or over all channels together."
    )
    false_alarms: float | None = Field(
        None,
        ge=0,
        description="Take the threshold that gave at most this many false alarms an hour on the "
        "model's validation set.",
    )

    def filled_in(self, config: ModelConfig) -> Self:
        """Return a copy with the model's ``merge`` and ``min_duration`` where the user has none."""
        stored = config.decoding.model_dump() if config.decoding else {}
        unset = [key for key in ("merge", "min_duration") if getattr(self, key) is None]
        return self.model_copy(update={key: stored.get(key, 0.0) for key in unset})

    def applied_to(self, config: ModelConfig) -> tuple[ModelConfig, list[str]]:
        """Return a copy of a model's config that follows these rules, and notes on them."""
        changes: dict[str, Any] = {}
        if self.events_on is not None:
            on_mean = self.events_on == "mean"
            changes["findings"] = config.findings.model_copy(update={"on_all_channels": on_mean})
        if config.decoding:
            steps = self.model_dump(include={"merge", "min_duration"}, exclude_none=True)
            changes["decoding"] = config.decoding.model_copy(update=steps)
        elif self.events_on == "each" and config.unit == "window":
            # `event_threshold` may have been chosen for the mean over the channels. `threshold` was
            # chosen for single windows, so it is the right one for single channels.
            changes["event_threshold"] = config.threshold
        # The user's threshold, if there is one, replaces both `threshold` and `event_threshold`.
        changed = with_threshold(config.model_copy(update=changes), self.threshold)
        changed, notes = with_false_alarms(changed, self.false_alarms, self.threshold)
        if config.decoding and (changed.decoding, changed.findings) != (
            config.decoding,
            config.findings,
        ):
            notes.append(
                "Events are not found in the way that was validated, so the model's false alarms "
                "an hour do not apply."
            )
        return changed, notes
