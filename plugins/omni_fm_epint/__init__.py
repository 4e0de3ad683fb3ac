"""EpiNT: the encoder ``epint`` and its objective ``masked-vq``."""

from typing import Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension import EncoderOptions, Importer, Names, Options, Registration, hookimpl

OMNI_FM_API = 1


class EpiNTOptions(EncoderOptions):
    TINY = {"width": 96, "layers": 3, "heads": 4, "dropout": 0}

    width: int = Field(512, ge=2, le=16384)
    layers: int = Field(6, ge=1, le=256)
    heads: int = Field(8, ge=1)
    feedforward: int | None = Field(None, ge=1, le=65536)  # four times the width by default
    patch: int = Field(256, ge=2, le=65536)
    dropout: float = Field(0.1, ge=0, lt=1)
    microvolts: float | None = Field(None, gt=0)  # a fixed scale, in place of each window's SD
    positions: Literal["rotary", "learned", "sinusoidal"] = "rotary"
    norm: Literal["token", "window"] = "token"  # the published weights have `window`

    @model_validator(mode="after")
    def _heads_hold_pairs(self) -> Self:
        if self.width % (2 * self.heads):
            raise ValueError(
                f"width {self.width} should be a multiple of twice the {self.heads} heads, "
                "because rotary attention turns pairs of values"
            )
        return self


class MaskedVQOptions(Options):
    mask_ratio: float = Field(0.3, gt=0, lt=1)
    mask: Literal["noise", "zero", "learned"] = "noise"
    mask_noise: float = Field(0.1, ge=0)
    codebooks: int = Field(1, ge=1, le=256)
    codebook_size: int = Field(256, ge=2, le=65536)
    loss: Literal["codes", "l2"] = "codes"
    projection: Literal["frequency", "time"] = "frequency"
    code_length: int | None = Field(None, ge=2, le=65536)  # the patch's length by default
    decoder: Literal["patch", "none"] = "patch"


class ImportOptions(Options):
    heads: int = Field(8, ge=1)  # a checkpoint does not tell
    classes: Names = Field(default_factory=list)
    finetuned_on: Names = Field(default_factory=list)
    held_out: Names = Field(default_factory=list)


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "Transformer over patches of one channel, with rotary attention"
    importer = Importer("omni_fm_epint.published:convert", ImportOptions)
    return [Registration("epint", summary, "omni_fm_epint.encoder:EpiNT", EpiNTOptions, importer)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Predict the frozen frequency-domain codes of masked patches"
    return [Registration("masked-vq", summary, "omni_fm_epint.objective:MaskedVQ", MaskedVQOptions)]
