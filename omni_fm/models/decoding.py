"""Describe how a seizure model turns the probabilities of windows into events.

This is called *decoding*. Fine-tuning chooses it on the validation subjects, and stores it in the
model's config. ``omni_fm.evaluation.decoding`` applies it. A *moment* is all channels at one time.
The *log-odds* of a probability p are log(p / (1 - p)).
"""

from itertools import takewhile

from pydantic import Field

from omni_fm.extension.options import Options

# A setting with one long false alarm has few of them. So an operating point must also keep the
# share of the time in false alarms below this many seconds for each false alarm that it allows.
SECONDS_PER_FALSE_ALARM = 36
# If no alarm is seen in T hours, the rate may still be 3 / T, at 95% confidence.
_FEWEST_ALARMS_TO_MEASURE = 3


class OperatingPoint(Options):
    """What one threshold gave on the validation set."""

    threshold: float = Field(ge=0, le=1)
    sensitivity: float | None = Field(ge=0, le=1)  # None if the set has no seizure
    false_alarms_per_hour: float = Field(ge=0)
    false_alarm_time: float = Field(ge=0)  # as a share of the time without a seizure

    def allows(self, false_alarms_per_hour: float) -> bool:
        """Tell whether this point has at most so many false alarms, and none too long."""
        is_brief = self.false_alarm_time * 3600 <= false_alarms_per_hour * SECONDS_PER_FALSE_ALARM
        return is_brief and self.false_alarms_per_hour <= false_alarms_per_hour


class Decoding(Options):
    """The steps from probabilities to events, in their order.

    The threshold at which an event begins is the config's ``event_threshold``.

    Attributes
    ----------
    top_channels : int or None
        A moment's score is the mean log-odds of this many channels, the highest. None means all.
    smoothing : float
        The scores are averaged over this many seconds around each moment.
    hysteresis : float
        An event extends on both sides for as long as the score stays within this many log-odds
        below the threshold.
    merge : float
        Events at most this many seconds apart are joined.
    min_duration : float
        Then the events that are shorter than this many seconds are dropped.
    validation_hours : float
        The hours without a seizure on which ``operating_points`` were measured.
    operating_points : list of OperatingPoint
        From the highest threshold to the lowest.
    """

    top_channels: int | None = Field(None, ge=1)
    smoothing: float = Field(0, ge=0)
    hysteresis: float = Field(0, ge=0)
    merge: float = Field(0, ge=0)
    min_duration: float = Field(0, ge=0)
    validation_hours: float = Field(0, ge=0)
    operating_points: list[OperatingPoint] = Field(default_factory=list)

    def threshold_for(self, false_alarms: float) -> tuple[float, list[str]]:
        """Lower the threshold for as long as it gives at most so many false alarms an hour.

        Return it, and notes on how far the validation set bears it out.
        """
        allowed = list(takewhile(lambda point: point.allows(false_alarms), self.operating_points))
        notes = []
        if not allowed:
            notes.append(
                f"No threshold kept to {false_alarms:g} false alarms an hour on the validation "
                "set, so the highest is used."
            )
        elif false_alarms * self.validation_hours < _FEWEST_ALARMS_TO_MEASURE:
            notes.append(
                f"The validation set had {self.validation_hours:.2g} hours without a seizure, "
                f"which is too little to measure {false_alarms:g} false alarms an hour well."
            )
        return (allowed or self.operating_points[:1])[-1].threshold, notes
