"""The settings that turn a recording into windows. docs/shards.md explains each."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from omni_fm.extension.options import Names, Options
from omni_fm.extension.recordings import Modality
from omni_fm.signals.units import microvolts

MAX_WINDOW_SAMPLES = 2**22

Montage = Literal["recorded", "average", "bipolar", "double-banana", "tcp"]

_DEFAULTS: dict[Modality, tuple[float, float]] = {"scalp": (256.0, 12.0), "ieeg": (1024.0, 3.0)}


class Preprocessing(Options):
    modality: Modality | None = None
    sfreq: float | None = Field(None, ge=1, le=1e5)
    window: float | None = Field(None, gt=0)
    stride: float | None = Field(None, gt=0)
    notch: Literal["auto", 50, 60, "off"] = "auto"
    highpass: float | None = Field(None, ge=0.05)
    lowpass: float | None = Field(None, ge=1)
    montage: Montage = "recorded"
    channels: Names = Field(default_factory=list)
    exclude: Names = Field(default_factory=list)
    multichannel: bool = False
    centre_on: Names = Field(default_factory=list)
    keep: Names = Field(default_factory=list)
    unit: str | None = None

    @field_validator("notch", mode="before")
    @classmethod
    def _accept_usual_spellings(cls, value: Any) -> Any:
        spelt = str(value).lower()
        if spelt in ("false", "none", "no"):
            return "off"
        return {"50": 50, "50.0": 50, "60": 60, "60.0": 60}.get(spelt, spelt)

    @field_validator("keep")
    @classmethod
    def _can_be_kept(cls, value: list[str]) -> list[str]:
        if not set(value) <= {"flat", "saturated"}:
            raise ValueError("it should list flat, saturated or both")
        return value

    @field_validator("unit")
    @classmethod
    def _is_a_voltage(cls, value: str | None) -> str | None:
        if value is not None and microvolts(value) is None:
            raise ValueError("it should be V, mV, uV or nV")
        return value

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise ValueError("highpass should be below lowpass")
        if self.sfreq is None:
            return self
        if self.window and not 2 - 1e-9 <= self.window * self.sfreq <= MAX_WINDOW_SAMPLES:
            raise ValueError(
                f"a window of {self.window:g} s at {self.sfreq:g} Hz should have 2 to "
                f"{MAX_WINDOW_SAMPLES:,} samples; window is in seconds"
            )
        if self.stride and self.stride * self.sfreq < 1 - 1e-9:
            raise ValueError(f"stride should be one sample or more, at {self.sfreq:g} Hz")
        if max(self.highpass or 0, self.lowpass or 0) >= self.sfreq / 2:
            raise ValueError(f"highpass and lowpass should be below half of {self.sfreq:g} Hz")
        return self

    def filled_in(self, modality: Modality) -> dict[str, Any]:
        """Return the settings for one recording, with its modality's defaults."""
        sfreq, window = _DEFAULTS[modality]
        return self.model_dump(include=set(Preprocessing.model_fields)) | {
            "modality": modality,
            "sfreq": self.sfreq or sfreq,
            "window": self.window or window,
            "stride": self.stride or self.window or window,
        }


class Resolved(Preprocessing):
    """The settings that applied to a recording, with none left to its modality."""

    modality: Modality
    sfreq: float = Field(ge=1, le=1e5)
    window: float = Field(gt=0)
    stride: float = Field(gt=0)

    @property
    def samples(self) -> int:
        return round(self.window * self.sfreq)
