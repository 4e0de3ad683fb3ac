"""omni2: the recommended encoder and its objective. docs/omni2.md has the design and evidence."""

from pydantic import Field

from omni_fm.extension import Augmentation, EncoderOptions, Options, Registration, hookimpl

OMNI_FM_API = 1


class Omni2Options(EncoderOptions):
    TINY = {"width": 128, "layers": 2, "hfo_width": 32}
    FREE = ("dropout", "hfos")

    width: int = Field(512, ge=1, le=16384, description="The size of a frame's state")
    layers: int = Field(6, ge=1, le=256, description="The number of residual layers")
    hfo_width: int = Field(64, ge=1, le=4096, description="The values that describe the HFO band")
    hfos: bool = Field(True, description="Whether to read the HFO band where the rate holds it")


class ContrastOptions(Options):
    crop: float = Field(1 / 3, gt=0, le=0.5, description="A view's share of its window")
    group_size: int = Field(16, ge=2, description="The windows of a batch that share a subject")
    temperature: float = Field(0.05, gt=0, description="It divides the cosine similarities")
    feature_noise: float = Field(0.25, ge=0, description="The SD of noise on the frames' features")
    augment: Augmentation = Field(Augmentation(), description="Each view's random equipment")


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "Rhythms, waveforms and HFOs at any rate and length, robust to other equipment"
    return [Registration("omni2", summary, "omni_fm_omni2.encoder:Omni2", Omni2Options)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Match nearby and simultaneous stretches of EEG, seen through different equipment"
    return [Registration("omni2", summary, "omni_fm_omni2.objective:Contrast", ContrastOptions)]
