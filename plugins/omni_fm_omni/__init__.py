"""Register the encoder and the objective that are both named ``omni``, and define their options.

The encoder cuts a single-channel window into frames of one second, and runs a Transformer over
their spectra. The objective shows it a glimpse, which is a short and distorted run of frames, and
has it predict the spectra of the whole window. Both are this project's design. docs/omni.md
describes them and has the measured results.

The defaults of the encoder's options give its full size. ``TINY`` holds the values that
``model.preset=tiny`` uses instead, for a model that is small enough to train on a CPU.
"""

from typing import Self

from pydantic import Field, model_validator

from omni_fm.extension import EncoderOptions, Options, Registration, hookimpl

OMNI_FM_API = 1


class OmniOptions(EncoderOptions):
    """The options of the encoder ``omni``."""

    TINY = {"width": 128, "layers": 2, "heads": 4}
    FREE = ("dropout", "amplitude")  # Fine-tuning may change these on a pretrained model.

    width: int = Field(
        512,
        ge=2,
        le=16384,
        description="The size of each frame's token and of the embedding. It must be a multiple "
        "of the number of heads.",
    )
    layers: int = Field(6, ge=1, le=256, description="The number of Transformer layers.")
    heads: int = Field(8, ge=1, description="The number of attention heads.")
    feedforward: int | None = Field(
        None,
        ge=1,
        le=65536,
        description="The hidden size of each feed-forward network. By default, four times the "
        "width.",
    )
    bursts: bool = Field(
        True,
        description="Whether the input also describes each frame's sub-frames of 0.125 s, which "
        "show spikes and HFOs.",
    )
    amplitude: bool = Field(
        True,
        description="Whether the encoder uses the amplitude in µV. Set it to false for signals "
        "with an unknown unit, so that only changes of amplitude within a window count.",
    )

    @model_validator(mode="after")
    def _check_heads_divide_width(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width {self.width} should be a multiple of the {self.heads} heads")
        return self


class GlimpseOptions(Options):
    """The options of the objective ``omni``."""

    visible: float = Field(
        0.2, gt=0, le=1, description="The fraction of a window's frames that the encoder sees."
    )
    tilt: float = Field(
        1.0,
        ge=0,
        le=10,
        description="The strength of the random smooth filter on the visible frames, as the SD of "
        "the natural logarithm of its change in power.",
    )
    gain: float = Field(
        0.0,
        ge=0,
        le=10,
        description="The SD of the natural logarithm of a random factor on the whole window's "
        "amplitude.",
    )
    noise: float = Field(
        0.4,
        ge=0,
        le=10,
        description="The SD of the noise that is added to the visible frames' features, which "
        "are about ±1.",
    )
    faster: float = Field(
        0.25,
        ge=0,
        le=1,
        description="The fraction of windows that are played two or four times as fast, which "
        "fills the high frequency bands.",
    )
    unknown: float = Field(
        0.2, ge=0, le=1, description="The fraction of windows whose amplitude is marked unknown."
    )


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "Transformer over the spectra of 1 s frames, for any sampling rate and length"
    return [Registration("omni", summary, "omni_fm_omni.encoder:Omni", OmniOptions)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Predict a whole window's spectra from a short, distorted glimpse"
    return [Registration("omni", summary, "omni_fm_omni.objective:Glimpse", GlimpseOptions)]
