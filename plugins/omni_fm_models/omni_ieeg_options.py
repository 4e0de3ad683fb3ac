"""Define the options of the models that the Omni-iEEG paper compares.

An event model classifies a short window around one high-frequency oscillation. A segment model
classifies a minute of one channel. The defaults give a model's full size, and ``TINY`` holds the
values for ``model.preset=tiny``.

- ``Size`` and ``Count`` are whole numbers of at least 1. ``Positive`` is a number above 0,
  and ``Dropout`` is a probability below 1.
- ``ScaledOptions`` adds the option ``microvolts``, a fixed scale in µV that each centred window is
  divided by. Its default, None, z-scores each window instead.
- ``ConvolutionalOptions`` is the same, with a default of 10 µV.
"""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension import EncoderOptions
from omni_fm_models.options import (
    CROP_HELP,
    DROPOUT_HELP,
    MICROVOLTS_HELP,
    ConvolutionalOptions,
    Count,
    Dropout,
    Positive,
    ScaledOptions,
    Size,
)

EVENT_SECONDS = 0.57  # how much signal Omni-iEEG's event models see, centred on the event


class MorletResNetOptions(EncoderOptions):
    """Options of a ResNet whose input is a time-frequency image made with Morlet wavelets."""

    width: Size = Field(
        64,
        description="The number of filters in the first of the ResNet's four stages. Each later "
        "stage doubles it.",
    )
    blocks: Count = Field(
        2, description="The number of residual blocks in each stage. 2 gives ResNet-18."
    )
    frequencies: int = Field(
        224,
        ge=2,
        le=1024,
        description="The number of evenly spaced frequencies, which are the image's rows.",
    )
    low: float = Field(10.0, ge=0.1, description="The lowest frequency in the image, in Hz.")
    high: Positive = Field(
        300.0,
        description="The highest frequency in the image, in Hz. It is limited to 0.45 times the "
        "sampling rate.",
    )


class PyHfoOptions(MorletResNetOptions):
    """Options of the event model ``pyhfo-resnet``."""

    TINY: ClassVar[dict[str, Any]] = {"width": 8, "blocks": 1, "frequencies": 64, "times": 64}

    times: int = Field(
        224,
        ge=2,
        le=4096,
        description="The number of evenly spaced time points, which are the image's columns.",
    )
    crop: Positive | None = Field(EVENT_SECONDS, description=CROP_HELP)


class TimeConvOptions(MorletResNetOptions):
    """Options of the segment model ``timeconv-cnn``."""

    TINY: ClassVar[dict[str, Any]] = {"width": 8, "blocks": 1, "frequencies": 32}


class LstmAttentionOptions(ScaledOptions):
    """Options of the event model ``lstm-attention``."""

    TINY: ClassVar[dict[str, Any]] = {"width": 16, "layers": 1}

    width: Size = Field(128, description="The LSTM's hidden size in each of its two directions.")
    layers: Count = Field(2, description="The number of LSTM layers.")
    crop: Positive | None = Field(EVENT_SECONDS, description=CROP_HELP)
    dropout: Dropout = Field(0.1, description=DROPOUT_HELP)


class TimesNetOptions(ScaledOptions):
    """Options of the event model ``timesnet``."""

    TINY: ClassVar[dict[str, Any]] = {
        "width": 8,
        "feedforward": 8,
        "layers": 1,
        "periods": 2,
        "kernels": 2,
    }

    width: Size = Field(32, description="The number of features at each time step.")
    feedforward: Size = Field(
        64, description="The number of feature maps between the two convolutions of a block."
    )
    layers: Count = Field(2, description="The number of TimesNet blocks.")
    periods: Count = Field(
        3,
        description="How many of a window's strongest periods each block uses (k in the TimesNet "
        "paper).",
    )
    kernels: int = Field(
        6,
        ge=1,
        le=16,
        description="The number of kernel sizes in each convolution: 1×1, 3×3, 5×5 and so on.",
    )
    crop: Positive | None = Field(EVENT_SECONDS, description=CROP_HELP)
    dropout: Dropout = Field(0.1, description=DROPOUT_HELP)


class SeegNetOptions(ConvolutionalOptions):
    """Options of the segment model ``seeg-net``."""

    TINY: ClassVar[dict[str, Any]] = {"width": 8}

    width: Size = Field(
        64,
        description="The number of filters in each convolutional branch. The embedding is four "
        "times as large.",
    )
    dropout: Dropout = Field(0.3, description=DROPOUT_HELP)


class ClapOptions(ScaledOptions):
    """Options of the segment model ``clap``.

    CLAP (contrastive language-audio pretraining) is a model of sound, whose audio encoder is used
    here on a spectrogram of the EEG. Some CLAP checkpoints have *fusion* layers, which combine
    several excerpts of a long sound. Those layers are not used here, but such checkpoints were
    trained with a different mel filter bank.
    """

    TINY: ClassVar[dict[str, Any]] = {
        "width": 8,
        "depths": [1, 1],
        "heads": [1, 2],
        "image": 128,
        "weights": None,
    }

    weights: str | None = Field(
        "laion/clap-htsat-fused",
        description="The CLAP checkpoint to start from: a name on the Hugging Face Hub, a folder "
        "or a file. With null the weights start at random.",
    )
    width: Size = Field(
        96, description="The size of each token in the first stage. Each later stage doubles it."
    )
    depths: list[Count] = Field(
        [2, 2, 6, 2],
        min_length=1,
        max_length=4,
        description="The number of Transformer layers in each stage.",
    )
    heads: list[Count] = Field(
        [4, 8, 16, 32],
        description="The number of attention heads in each stage. Each must divide the width of "
        "its stage.",
    )
    image: Literal[128, 256] = Field(
        256,
        description="The side of the square image that the spectrogram is fitted to, in pixels.",
    )
    mel: Literal["htk", "slaney"] = Field(
        "htk",
        description="The kind of mel filter bank. CLAP checkpoints with fusion need htk, and the "
        "others need slaney.",
    )
    microvolts: Positive | None = Field(100.0, description=MICROVOLTS_HELP)
    dropout: Dropout = Field(0.1, description=DROPOUT_HELP)

    @model_validator(mode="after")
    def _check_heads_fit_stages(self) -> Self:
        stage_widths = [self.width * 2**stage for stage in range(len(self.depths))]
        if len(self.heads) != len(stage_widths) or any(
            width % n_heads for width, n_heads in zip(stage_widths, self.heads, strict=True)
        ):
            raise ValueError(
                "heads should have one number for each stage in depths, and each number should "
                "divide the width of its stage"
            )
        return self
