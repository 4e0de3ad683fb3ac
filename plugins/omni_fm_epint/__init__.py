"""Register EpiNT's encoder ``epint`` and its objective ``masked-vq``, and define their options.

EpiNT is a Transformer over one channel. It cuts a window into patches, which are consecutive runs
of samples, and is pretrained to predict a discrete code for each masked patch. docs/epint.md
describes the model and its ablations.

The defaults of the encoder's options give its full size. ``TINY`` holds the values that
``model.preset=tiny`` uses instead, for a model that is small enough to train on a CPU.
"""

from typing import Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension import EncoderOptions, Importer, Names, Options, Registration, hookimpl

OMNI_FM_API = 1


class EpiNTOptions(EncoderOptions):
    """The options of the encoder ``epint``."""

    TINY = {"width": 96, "layers": 3, "heads": 4, "dropout": 0}

    width: int = Field(
        512,
        ge=2,
        le=16384,
        description="The size of each token and of the embedding. It must be a multiple of twice "
        "the number of heads.",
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
    patch: int = Field(256, ge=2, le=65536, description="The length of a patch, in samples.")
    dropout: float = Field(0.1, ge=0, lt=1, description="The dropout probability in training.")
    microvolts: float | None = Field(
        None,
        gt=0,
        description="Divide every window by this fixed scale in µV, which keeps its amplitude. By "
        "default, each window is divided by its own SD.",
    )
    positions: Literal["rotary", "learned", "sinusoidal"] = Field(
        "rotary",
        description="How the position of a patch is encoded. `learned` fixes the window's length.",
    )
    norm: Literal["token", "window"] = Field(
        "token",
        description="Whether layer norm covers each token alone, or all tokens of a window "
        "together. The published weights use `window`, which fixes the window's length.",
    )

    @model_validator(mode="after")
    def _check_head_size_is_even(self) -> Self:
        if self.width % (2 * self.heads):
            raise ValueError(
                f"width {self.width} should be a multiple of twice the {self.heads} heads, "
                "because rotary attention rotates pairs of values"
            )
        return self


class MaskedVQOptions(Options):
    """The options of the objective ``masked-vq`` (masked vector quantization)."""

    mask_ratio: float = Field(
        0.3, gt=0, lt=1, description="The fraction of a window's patches that is masked."
    )
    mask: Literal["noise", "zero", "learned"] = Field(
        "noise",
        description="What replaces the token of a masked patch: Gaussian noise, zeros, or one "
        "learned token.",
    )
    mask_noise: float = Field(0.1, ge=0, description="The SD of the noise, with `mask=noise`.")
    codebooks: int = Field(
        1,
        ge=1,
        le=256,
        description="The number of random codebooks. Each gives one target for a masked patch.",
    )
    codebook_size: int = Field(
        256, ge=2, le=65536, description="The number of codes in each codebook."
    )
    loss: Literal["codes", "l2"] = Field(
        "codes",
        description="`codes` is the cross-entropy of the masked patches' codes. `l2` is the "
        "squared error of their samples, and uses no quantizer.",
    )
    projection: Literal["frequency", "time"] = Field(
        "frequency",
        description="How a patch is transformed before its code is looked up: by a random filter "
        "(`frequency`), or by a random matrix (`time`).",
    )
    code_length: int | None = Field(
        None,
        ge=2,
        le=65536,
        description="The number of values in a code, by default the length of a patch. With "
        "`projection=frequency`, a shorter code keeps only the patch's lowest frequencies.",
    )
    decoder: Literal["patch", "none"] = Field(
        "patch",
        description="`patch` maps a token to the length of a patch before its code is predicted, "
        "and `none` predicts from the token itself. `loss=l2` always uses `patch`.",
    )


class ImportOptions(Options):
    """The options of ``omni-fm import epint``, which state what a checkpoint does not store."""

    heads: int = Field(
        8, ge=1, description="The number of attention heads that the checkpoint was trained with."
    )
    classes: Names = Field(
        default_factory=list,
        description="The class names, in the order of the outputs of the checkpoint's "
        "classification head. By default they are 0, 1 and so on.",
    )
    finetuned_on: Names = Field(
        default_factory=list,
        description="The datasets that the classification head was trained on. By default, all "
        "six corpora of the paper's tasks count as seen.",
    )
    held_out: Names = Field(
        default_factory=list,
        description="The subjects that the classification head was not trained on. "
        "`finetuned_on` must then name exactly one dataset.",
    )


@hookimpl
def omni_fm_encoders() -> list[Registration]:
    summary = "Transformer over patches of one channel, with rotary attention"
    importer = Importer("omni_fm_epint.published:convert", ImportOptions)
    return [Registration("epint", summary, "omni_fm_epint.encoder:EpiNT", EpiNTOptions, importer)]


@hookimpl
def omni_fm_objectives() -> list[Registration]:
    summary = "Predict the frozen frequency-domain codes of masked patches"
    return [Registration("masked-vq", summary, "omni_fm_epint.objective:MaskedVQ", MaskedVQOptions)]
