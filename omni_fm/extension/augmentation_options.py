"""The options of ``augment``. They stand apart so that registering a plugin imports no torch."""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from omni_fm.extension.options import Options, one_or_several


def _two_limits(value: object) -> list[object]:
    if len(limits := one_or_several(value)) != 2:
        raise ValueError("it should be two frequencies in Hz, such as 30,120")
    return limits


def _at_most_one(share: float) -> float:
    if share > 1:
        raise ValueError(
            "it should be a share of the windows, from 0 to 1. Frequencies and amplitudes go in "
            "lowpass_hz, highpass_hz and hum_uv"
        )
    return share


_Share = Annotated[float, Field(ge=0), AfterValidator(_at_most_one)]
_Hertz = Annotated[float, Field(gt=0)]
_Range = Annotated[tuple[_Hertz, _Hertz], BeforeValidator(_two_limits)]


class Augmentation(Options):
    """How ``augment`` imitates other recording equipment. A value of 0 turns a change off.

    In a recipe, ``true`` stands for the defaults, and ``false`` turns every change off.
    """

    lowpass: _Share = Field(0.5, description="The share of windows that get a low-pass filter")
    lowpass_hz: _Range = Field((30, 120), description="The range of its edge")
    highpass: _Share = Field(0.5, description="The share of windows that get a high-pass filter")
    highpass_hz: _Range = Field((0.3, 1.5), description="The range of its edge")
    notch: _Share = Field(0.25, description="The share that get a notch at 50 or 60 Hz")
    hum: _Share = Field(0.25, description="The share that get line noise at 50 or 60 Hz")
    hum_uv: float = Field(20.0, ge=0, description="Its largest amplitude, in µV")
    flip: _Share = Field(0.5, description="The share whose polarity is reversed")
    gain: float = Field(0.2, ge=0, le=2, description="The SD of the natural logarithm of a gain")
    noise_uv: float = Field(1.0, ge=0, description="The largest SD of white noise, in µV")

    @model_validator(mode="before")
    @classmethod
    def _accept_true_and_false(cls, value: object) -> object:
        changes = ("lowpass", "highpass", "notch", "hum", "flip", "gain", "noise_uv")
        if isinstance(value, bool):
            return {} if value else dict.fromkeys(changes, 0)
        return value

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        for key in ("lowpass_hz", "highpass_hz"):
            lowest, highest = getattr(self, key)
            if lowest > highest:
                raise ValueError(f"{key} should give its lower limit first")
        if self.lowpass and self.highpass and self.highpass_hz[1] >= self.lowpass_hz[0]:
            raise ValueError("highpass_hz should lie below lowpass_hz, or no signal is left")
        return self
