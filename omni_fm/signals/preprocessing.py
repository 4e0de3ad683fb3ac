"""Define the settings that turn a recording into windows.

They are the main keys of a *shard spec*, which configures ``omni-fm shard``. Some defaults depend
on the recording's *modality*: scalp EEG or intracranial EEG. docs/shards.md is the user's guide.
"""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from omni_fm.extension.options import Names, Options
from omni_fm.extension.recordings import Modality
from omni_fm.signals.units import microvolts_per_unit

MAX_WINDOW_SAMPLES = 2**22  # per channel

Montage = Literal["recorded", "average", "bipolar", "double-banana", "tcp", "auto-bipolar"]

_DEFAULT_SFREQ: dict[Modality, float] = {"scalp": 256.0, "ieeg": 1024.0}
_DEFAULT_WINDOW_SECONDS: dict[Modality, float] = {"scalp": 12.0, "ieeg": 3.0}
_ROUNDING = 1e-9  # allows for the rounding error in seconds * sfreq


class Preprocessing(Options):
    """How to choose the channels of a recording, filter them and cut them into windows."""

    modality: Modality | None = Field(
        None,
        description="Whether the recordings are scalp or intracranial EEG. By default it comes "
        "from the corpus, or from the channels' types or names. Where a corpus states the "
        "modality, this key selects the recordings that have it.",
    )
    sfreq: float | None = Field(
        None,
        ge=1,
        le=1e5,
        description="Sampling rate of the windows, in Hz. The default is 256 for scalp EEG and "
        "1024 for intracranial EEG.",
    )
    window: float | None = Field(
        None,
        gt=0,
        description="Length of a window, in seconds. The default is 12 for scalp EEG and 3 for "
        "intracranial EEG.",
    )
    stride: float | None = Field(
        None,
        gt=0,
        description="Seconds from the start of one window to the start of the next. The default "
        "is the window's length. It is not used with centre_on.",
    )
    notch: Literal["auto", 50, 60, "off"] = Field(
        "auto",
        description="The line frequency to remove, in Hz, or off. With auto, it is the one that "
        "the recording's sidecar states, or else the one found in the spectrum, if any.",
    )
    highpass: float | None = Field(
        None,
        ge=0.05,
        description="Edge of a zero-phase Butterworth high-pass filter, in Hz. By default there "
        "is no such filter.",
    )
    lowpass: float | None = Field(
        None,
        ge=1,
        description="Edge of a zero-phase Butterworth low-pass filter, in Hz. By default there "
        "is no such filter.",
    )
    montage: Montage = Field(
        "recorded",
        description="How to re-reference the channels: recorded (no change), average (common "
        "average), bipolar (neighbouring contacts of each intracranial electrode), the scalp "
        "montages double-banana and tcp, or auto-bipolar (whatever pairs of neighbours the "
        "recording's electrodes allow).",
    )
    channels: Names = Field(
        default_factory=list,
        description="The channels to keep, in this order, with the names that they have after "
        "the montage. By default all are kept.",
    )
    exclude: Names = Field(
        default_factory=list,
        description="Stored channels to leave out before the montage, in any letter case and "
        "with * as a wildcard.",
    )
    multichannel: bool = Field(
        False,
        description="If true, each window holds all channels. If false, each holds one channel.",
    )
    centre_on: Names = Field(
        default_factory=list,
        description="Event labels, in any letter case and with * as a wildcard. If any are given, "
        "windows are centred on those events, and a single-channel window is cut only from the "
        "event's channel if it has one.",
    )
    keep: Names = Field(
        default_factory=list,
        description="Faults for which a window is not dropped: flat, saturated or both. With "
        "saturated, a clipped window is kept unless it is stuck at one value throughout. A window "
        "with missing samples is always dropped. With a seizure model, predict adds saturated "
        "unless you set this key.",
    )
    unit: str | None = Field(
        None,
        description="The unit (V, mV, uV or nV) of channels for which neither the file nor a "
        "channel table states one. Without it, their values are taken as µV, with a warning.",
    )

    @field_validator("notch", mode="before")
    @classmethod
    def _accept_usual_spellings(cls, value: Any) -> Any:
        text = str(value).lower()
        if text in ("false", "none", "no"):
            return "off"
        return {"50": 50, "50.0": 50, "60": 60, "60.0": 60}.get(text, text)

    # The next two messages are completed by `validate`, as in "unit is 'x', but it should be...".
    @field_validator("keep")
    @classmethod
    def _check_fault_names(cls, value: list[str]) -> list[str]:
        if not set(value) <= {"flat", "saturated"}:
            raise ValueError("it should list flat, saturated or both")
        return value

    @field_validator("unit")
    @classmethod
    def _check_unit_is_voltage(cls, value: str | None) -> str | None:
        if value is not None and microvolts_per_unit(value) is None:
            raise ValueError("it should be V, mV, uV or nV")
        return value

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise ValueError("highpass should be below lowpass")
        if self.sfreq is None:
            return self  # the checks below run later, on the ResolvedPreprocessing settings
        if self.window and not 2 - _ROUNDING <= self.window * self.sfreq <= MAX_WINDOW_SAMPLES:
            raise ValueError(
                f"a window of {self.window:g} s at {self.sfreq:g} Hz should have 2 to "
                f"{MAX_WINDOW_SAMPLES:,} samples; window is in seconds"
            )
        if self.stride and self.stride * self.sfreq < 1 - _ROUNDING:
            raise ValueError(f"stride should be one sample or more, at {self.sfreq:g} Hz")
        if max(self.highpass or 0, self.lowpass or 0) >= self.sfreq / 2:
            raise ValueError(f"highpass and lowpass should be below half of {self.sfreq:g} Hz")
        return self

    def filled_in(self, modality: Modality) -> dict[str, Any]:
        """Fill in the modality's defaults, and return the values for ``ResolvedPreprocessing``."""
        window = self.window or _DEFAULT_WINDOW_SECONDS[modality]
        # A subclass may have further keys, which are not preprocessing.
        values = self.model_dump(include=set(Preprocessing.model_fields))
        return values | {
            "modality": modality,
            "sfreq": self.sfreq or _DEFAULT_SFREQ[modality],
            "window": window,
            "stride": self.stride or window,
        }


class ResolvedPreprocessing(Preprocessing):
    """The settings for one recording, after its modality has filled in the defaults."""

    modality: Modality = Field(description="Whether the recording is scalp or intracranial EEG.")
    sfreq: float = Field(ge=1, le=1e5, description="Sampling rate of the windows, in Hz.")
    window: float = Field(gt=0, description="Length of a window, in seconds.")
    stride: float = Field(
        gt=0, description="Seconds from the start of one window to the start of the next."
    )

    @property
    def samples(self) -> int:
        """The number of samples in a window, per channel."""
        return round(self.window * self.sfreq)
