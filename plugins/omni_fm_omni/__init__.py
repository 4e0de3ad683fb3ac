"""omni: this project's own encoder and objective. docs/omni.md has the design and its evidence."""

from typing import Self

from pydantic import Field, model_validator

from omni_fm.extension import EncoderOptions, Options, Registration, hookimpl

OMNI_FM_API = 1


class OmniOptions(EncoderOptions):
    TINY = {"width": 128, "layers": 2, "heads": 4}
    FREE = ("dropout", "amplitude")

    width: int = Field(512, ge=2, le=16384)
    layers: int = Field(6, ge=1, le=256)
    heads: int = Field(8, ge=1)
    feedforward: int | None = Field(None, ge=1, le=65536)  # four times the width by default
    bursts: bool = True  # whether a frame's eighths are an input too
    amplitude: bool = True  # false marks it unknown, for signals without a true unit

    @model_validator(mode="after")
    def _heads_divide_the_width(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width {self.width} should be a multiple of the {self.heads} heads")
        return self


class GlimpseOptions(Options):
    visible: float = Field(0.2, gt=0, le=1)  # the share of a window's frames
    tilt: float = Field(1.0, ge=0, le=10)  # the SD of the natural logarithm of a change in power
    gain: float = Field(0.0, ge=0, le=10)  # the same, of the whole window's amplitude
    noise: float = Field(0.4, ge=0, le=10)  # its SD, on inputs of about ±1
    faster: float = Field(0.25, ge=0, le=1)  # the share of windows that are played faster
    unknown: float = Field(0.2, ge=0, le=1)  # the share whose amplitude is marked unknown


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "Transformer over spectra in seconds and hertz, for any rate and length"
    return [Registration("omni", summary, "omni_fm_omni.encoder:Omni", OmniOptions)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Predict a whole window's spectra from a short, distorted glimpse"
    return [Registration("omni", summary, "omni_fm_omni.objective:Glimpse", GlimpseOptions)]
