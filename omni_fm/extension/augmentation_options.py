"""Define the options of ``augment``.

They have a file apart from ``augment``, so that registering a plugin does not import torch.
"""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from omni_fm.extension.options import Options, as_list


def _require_two_limits(value: object) -> list[object]:
    limits = as_list(value)
    if len(limits) != 2:
        raise ValueError("it should be two frequencies in Hz, such as 30,120")
    return limits


def _require_at_most_one(share: float) -> float:
    if share > 1:
        raise ValueError(
            "it should be a share of the windows, from 0 to 1. Frequencies and amplitudes go in "
            "lowpass_hz, highpass_hz and hum_uv"
        )
    return share


_Share = Annotated[float, Field(ge=0), AfterValidator(_require_at_most_one)]
_Hertz = Annotated[float, Field(gt=0)]
_FrequencyRange = Annotated[tuple[_Hertz, _Hertz], BeforeValidator(_require_two_limits)]


class Augmentation(Options):
    """The options with which ``augment`` imitates other recording equipment.

    A value of 0 turns a change off. In a recipe, ``true`` stands for the defaults, and ``false``
    turns every change off.

    Attributes
    ----------
    lowpass, highpass, notch : float
        The share of windows, from 0 to 1, that get each filter.
    lowpass_hz, highpass_hz : tuple of (float, float)
        The lowest and the highest cutoff frequency of each filter, in Hz.
    hum : float
        The share of windows that get line noise.
    hum_uv : float
        The largest amplitude of the line noise, in µV.
    interference : float or None
        The share of windows that get a steady rhythm of 1.5 to 25 Hz and 6 to 60 µV, with
        harmonics, as from a nearby machine. None means no window.
    flip : float
        The share of windows whose polarity is reversed.
    gain : float
        The standard deviation of the natural logarithm of each window's gain.
    noise_uv : float
        The largest standard deviation of the added white noise, in µV.
    """

    lowpass: _Share = Field(
        0.5, description="The share of windows, from 0 to 1, that get a low-pass filter."
    )
    lowpass_hz: _FrequencyRange = Field(
        (30, 120), description="The lowest and the highest cutoff of the low-pass filter, in Hz."
    )
    highpass: _Share = Field(
        0.5, description="The share of windows, from 0 to 1, that get a high-pass filter."
    )
    highpass_hz: _FrequencyRange = Field(
        (0.3, 1.5), description="The lowest and the highest cutoff of the high-pass filter, in Hz."
    )
    notch: _Share = Field(
        0.25, description="The share of windows, from 0 to 1, that get a notch at 50 or 60 Hz."
    )
    hum: _Share = Field(
        0.25, description="The share of windows, from 0 to 1, that get line noise at 50 or 60 Hz."
    )
    hum_uv: float = Field(20.0, ge=0, description="The largest amplitude of the line noise, in µV.")
    # The default is None and not 0, so that saved runs without this key have the same recipe.
    interference: _Share | None = Field(
        None,
        description="The share of windows, from 0 to 1, that get a steady rhythm of 1.5 to 25 Hz, "
        "as from a nearby machine.",
    )
    flip: _Share = Field(
        0.5, description="The share of windows, from 0 to 1, whose polarity is reversed."
    )
    gain: float = Field(
        0.2,
        ge=0,
        le=2,
        description="The standard deviation of the natural logarithm of each window's gain.",
    )
    noise_uv: float = Field(
        1.0, ge=0, description="The largest standard deviation of the added white noise, in µV."
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_true_and_false(cls, value: object) -> object:
        if value is True:
            return {}
        if value is False:
            changes = ("lowpass", "highpass", "notch", "hum", "flip", "gain", "noise_uv")
            return dict.fromkeys(changes, 0)
        return value

    @model_validator(mode="after")
    def _check_frequency_ranges(self) -> Self:
        for key in ("lowpass_hz", "highpass_hz"):
            lowest, highest = getattr(self, key)
            if lowest > highest:
                raise ValueError(f"{key} should give its lower limit first")
        if self.lowpass and self.highpass and self.highpass_hz[1] >= self.lowpass_hz[0]:
            raise ValueError("highpass_hz should lie below lowpass_hz, or no signal is left")
        return self
