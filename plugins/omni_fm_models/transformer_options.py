"""Define the options of the Transformer encoders, and of the objectives that pretrain them.

These encoders cut a window into patches of equal length, and make one token from each patch.
The defaults give a model's full size, and ``TINY`` holds the values for ``model.preset=tiny``.
"""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension import Options
from omni_fm_models.options import (
    CROP_HELP,
    DROPOUT_HELP,
    Count,
    Dropout,
    Positive,
    Ratio,
    ScaledOptions,
    Size,
)

_WIDTH_HELP = "The size of each token, and of the embedding. It must be a multiple of heads."
_LAYERS_HELP = "The number of Transformer layers."
_HEADS_HELP = "The number of attention heads in each layer."
_FEEDFORWARD_HELP = "The hidden size of the feed-forward network in each layer."
_PATCH_HELP = "The length of a patch, in samples. Each patch becomes one token."
_MASK_RATIO_HELP = "The fraction of each window's patches that is masked."


class TransformerOptions(ScaledOptions):
    """The sizes that every Transformer encoder has. Each subclass gives them its defaults."""

    # Every tiny Transformer has the size of the tiny EpiNT, so that they can be compared.
    TINY: ClassVar[dict[str, Any]] = {
        "width": 96,
        "layers": 3,
        "heads": 4,
        "patch": 256,
        "feedforward": 384,
        "dropout": 0,
    }

    width: Size = Field(description=_WIDTH_HELP)
    layers: Count = Field(description=_LAYERS_HELP)
    heads: Count = Field(description=_HEADS_HELP)
    feedforward: Size = Field(description=_FEEDFORWARD_HELP)
    patch: Size = Field(description=_PATCH_HELP)

    @model_validator(mode="after")
    def _check_heads_divide_width(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width {self.width} should be a multiple of the {self.heads} heads")
        return self


class MaeEegOptions(TransformerOptions):
    """Options of the encoder ``mae-eeg``."""

    width: Size = Field(512, description=_WIDTH_HELP)
    layers: Count = Field(6, description=_LAYERS_HELP)
    heads: Count = Field(8, description=_HEADS_HELP)
    feedforward: Size = Field(2048, description=_FEEDFORWARD_HELP)
    patch: Size = Field(256, description=_PATCH_HELP)
    dropout: Dropout = Field(0.1, description=DROPOUT_HELP)


class BrantOptions(TransformerOptions):
    """Options of the encoder ``brant``."""

    TINY: ClassVar[dict[str, Any]] = TransformerOptions.TINY | {"layers": 2, "channel_layers": 1}

    width: Size = Field(2048, description=_WIDTH_HELP)
    layers: Count = Field(12, description="The number of Transformer layers over time.")
    channel_layers: Count = Field(5, description="The number of Transformer layers over channels.")
    heads: Count = Field(16, description=_HEADS_HELP)
    feedforward: Size = Field(3072, description=_FEEDFORWARD_HELP)
    patch: Size = Field(256, description=_PATCH_HELP)
    dropout: Dropout = Field(0.1, description=DROPOUT_HELP)


class MomentOptions(TransformerOptions):
    """Options of the encoder ``moment``."""

    # Its gated feed-forward network has three matrices, not two. A smaller hidden size keeps the
    # number of parameters close to that of the other tiny Transformers.
    TINY: ClassVar[dict[str, Any]] = TransformerOptions.TINY | {"feedforward": 256}

    width: Size = Field(768, description=_WIDTH_HELP)
    layers: Count = Field(12, description=_LAYERS_HELP)
    heads: Count = Field(12, description=_HEADS_HELP)
    feedforward: Size = Field(2048, description=_FEEDFORWARD_HELP)
    patch: Size = Field(8, description=_PATCH_HELP)
    dropout: Dropout = Field(0.1, description=DROPOUT_HELP)


class PatchTSTOptions(TransformerOptions):
    """Options of the encoder ``patchtst``."""

    width: Size = Field(128, description=_WIDTH_HELP)
    layers: Count = Field(3, description=_LAYERS_HELP)
    heads: Count = Field(16, description=_HEADS_HELP)
    feedforward: Size = Field(256, description=_FEEDFORWARD_HELP)
    patch: Size = Field(12, description=_PATCH_HELP)
    dropout: Dropout = Field(0.2, description=DROPOUT_HELP)
    class_token: bool = Field(
        False,
        description="Add a class token, and use its final state as the embedding. Otherwise the "
        "embedding is the mean over the patches.",
    )
    crop: Positive | None = Field(None, description=CROP_HELP)


class VqMtmOptions(TransformerOptions):
    """Options of the encoder ``vq-mtm``."""

    width: Size = Field(256, description=_WIDTH_HELP)
    layers: Count = Field(2, description=_LAYERS_HELP)
    heads: Count = Field(8, description=_HEADS_HELP)
    feedforward: Size = Field(1024, description=_FEEDFORWARD_HELP)
    patch: Size = Field(256, description=_PATCH_HELP)
    dropout: Dropout = Field(0.3, description=DROPOUT_HELP)


class MaskedPatchesOptions(Options):
    """Options of the objective ``masked-patches``."""

    mask_ratio: Ratio = Field(0.4, description=_MASK_RATIO_HELP)
    scored: Literal["masked", "all"] = Field(
        "masked", description="Which patches count in the loss: the masked ones, or all."
    )


class MaeOptions(Options):
    """Options of the objective ``mae``."""

    mask_ratio: Ratio = Field(0.75, description=_MASK_RATIO_HELP)
    decoder_layers: Count = Field(2, description="The number of Transformer layers in the decoder.")


class AlignedVqOptions(Options):
    """Options of the objective ``aligned-vq``."""

    mask_ratio: Ratio = Field(0.3, description=_MASK_RATIO_HELP)
    mask_noise: float = Field(
        0.02, ge=0, description="The SD of the Gaussian noise that replaces a masked patch's token."
    )
    codebook_size: int = Field(
        1024, ge=2, le=65536, description="The number of vectors in the frozen random codebook."
    )
