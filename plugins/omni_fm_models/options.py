"""Define the field types and base classes that the options of these models share.

The defaults of an encoder's options give its full size. ``TINY`` holds the values that
``model.preset=tiny`` uses instead, for a model that is small enough to train on a CPU.
"""

from typing import Annotated

from pydantic import Field

from omni_fm.extension import EncoderOptions

Size = Annotated[int, Field(ge=1, le=16384)]
Count = Annotated[int, Field(ge=1, le=256)]
Dropout = Annotated[float, Field(ge=0, lt=1)]
Ratio = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0, le=1e6)]

# Descriptions of the fields that several models declare, each with a different default.
DROPOUT_HELP = "The dropout probability during training."
MICROVOLTS_HELP = (
    "Each channel of a window is centred, and divided by this value in µV. With null it is "
    "divided by its SD, which removes the amplitude."
)
CROP_HELP = (
    "The encoder sees only this many seconds from the middle of each window. With null it sees "
    "the whole window."
)


class ScaledOptions(EncoderOptions):
    """Options of an encoder that centres and scales each window first."""

    microvolts: Positive | None = Field(None, description=MICROVOLTS_HELP)


class ConvolutionalOptions(ScaledOptions):
    """Options of a convolutional encoder, which keeps the amplitude of a window by default.

    The exact value of ``microvolts`` matters little, because batch norm adapts to the scale.
    """

    microvolts: Positive | None = Field(10.0, description=MICROVOLTS_HELP)
