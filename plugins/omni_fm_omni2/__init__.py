"""Register the encoder and the objective that are both named ``omni2``, and define their options.

omni2 is this project's own design, and the recommended model. The encoder cuts a single-channel
window into frames of one second. It describes each frame in the main band (0.9 to 30 Hz) and in the
band of high-frequency oscillations (HFOs, 80 to 500 Hz). The part of that band above a window's
Nyquist frequency is empty, so at a sampling rate of 400 Hz only 80 to 200 Hz is left. Below that
sampling rate, the HFO band is not used.

The objective is contrastive. It matches views, which are short crops with random augmentation. Two
views match if they are nearby (an early and a late crop of one window) or simultaneous (two
channels of one recording at the same time). docs/omni2.md describes the encoder and the objective,
and has the measured results.

The defaults of the encoder's options give its full size. ``TINY`` holds the values that
``model.preset=tiny`` uses instead, for a model that is small enough to train on a CPU.
"""

from pydantic import Field

from omni_fm.extension import Augmentation, EncoderOptions, Options, Registration, hookimpl

OMNI_FM_API = 1


class Omni2Options(EncoderOptions):
    """The options of the encoder ``omni2``."""

    TINY = {"width": 128, "layers": 2, "hfo_width": 32}
    FREE = ("dropout", "hfos")  # Fine-tuning may change these on a pretrained model.

    width: int = Field(
        512,
        ge=1,
        le=16384,
        description="The number of values that describe a frame's main band, 0.9 to 30 Hz. The "
        "embedding has 2 × (width + hfo_width) values.",
    )
    layers: int = Field(6, ge=1, le=256, description="The number of residual layers.")
    hfo_width: int = Field(
        64,
        ge=1,
        le=4096,
        description="The number of values that describe a frame's HFO band, 80 to 500 Hz.",
    )
    hfos: bool = Field(
        True, description="Whether to use the HFO band of windows sampled at 400 Hz or more."
    )


class ContrastOptions(Options):
    """The options of the objective ``omni2``."""

    crop: float = Field(
        1 / 3, gt=0, le=0.5, description="The length of each view, as a fraction of its window."
    )
    group_size: int = Field(
        16,
        ge=2,
        description="The number of windows that a batch draws together from one subject. "
        "`train.batch_size` must be a multiple of it.",
    )
    temperature: float = Field(
        0.05,
        gt=0,
        description="The temperature of the InfoNCE losses, which divides the cosine similarities.",
    )
    feature_noise: float = Field(
        0.25,
        ge=0,
        description="The SD of the noise that is added to the main band's features, which are "
        "about ±1.",
    )
    augment: Augmentation = Field(
        Augmentation(),
        description="The random changes to each view that imitate other recording equipment.",
    )


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "Rhythms, waveforms and HFOs at any sampling rate and length, robust to equipment"
    return [Registration("omni2", summary, "omni_fm_omni2.encoder:Omni2", Omni2Options)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Match nearby and simultaneous crops of EEG, under random changes of equipment"
    return [Registration("omni2", summary, "omni_fm_omni2.objective:Contrast", ContrastOptions)]
