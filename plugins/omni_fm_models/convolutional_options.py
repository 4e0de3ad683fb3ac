"""Define the options of the convolutional EEG classifiers, and of the bridge to braindecode.

The EpiNT paper trains these classifiers from scratch, for comparison. The defaults give a model's
full size, and ``TINY`` holds the values for ``model.preset=tiny``.
"""

import re
from typing import Any, ClassVar

from pydantic import Field, field_validator

from omni_fm.extension import Names
from omni_fm_models.options import (
    DROPOUT_HELP,
    MICROVOLTS_HELP,
    ConvolutionalOptions,
    Count,
    Dropout,
    Positive,
    ScaledOptions,
    Size,
)

_LOOKS_LIKE_A_PATH = re.compile(
    r"""
    [/\\~]            # a separator of folders, or the home folder
    | [^\d]\.[^\d]    # a dot that is not part of a number
    | \.[a-z]         # a file extension
    """,
    re.IGNORECASE | re.VERBOSE,
)


class EEGNetOptions(ConvolutionalOptions):
    """Options of the encoder ``eegnet``."""

    TINY: ClassVar[dict[str, Any]] = {"filters": 4, "kernel": 32}

    filters: Size = Field(8, description="The number of temporal filters (F1 in the paper).")
    depth: Count = Field(
        2, description="The number of spatial filters for each temporal filter (D in the paper)."
    )
    kernel: Size = Field(64, description="The length of the temporal filters, in samples.")
    dropout: Dropout = Field(0.25, description=DROPOUT_HELP)


class CspNetOptions(EEGNetOptions):
    """Options of the encoder ``cspnet``."""

    TINY: ClassVar[dict[str, Any]] = EEGNetOptions.TINY | {"patterns": 4}

    patterns: Count = Field(
        8, description="The number of common spatial patterns, which are EEGNet's input channels."
    )
    frozen: bool = Field(
        False, description="Keep the common spatial patterns fixed while the rest is trained."
    )


class TinySleepNetOptions(ConvolutionalOptions):
    """Options of the encoder ``tinysleepnet``."""

    TINY: ClassVar[dict[str, Any]] = {"width": 32}

    width: Size = Field(
        128, description="The number of filters in each convolution, and the LSTM's hidden size."
    )
    dropout: Dropout = Field(0.5, description=DROPOUT_HELP)


class ConformerOptions(ConvolutionalOptions):
    """Options of the encoder ``eeg-conformer``."""

    TINY: ClassVar[dict[str, Any]] = {"width": 16, "layers": 2, "heads": 2, "stride": 60}

    width: Size = Field(
        40, description="The number of temporal filters, which is also the size of each token."
    )
    layers: Count = Field(6, description="The number of Transformer layers.")
    heads: Count = Field(10, description="The number of attention heads in each layer.")
    stride: Size = Field(
        15, description="The stride of the pooling that makes the tokens, in samples."
    )
    dropout: Dropout = Field(0.5, description=DROPOUT_HELP)


class InceptionOptions(ConvolutionalOptions):
    """Options of the encoder ``eeg-inception``."""

    TINY: ClassVar[dict[str, Any]] = {"filters": 4}

    filters: Size = Field(8, description="The number of filters at each of the three time scales.")
    dropout: Dropout = Field(0.25, description=DROPOUT_HELP)


class AtcNetOptions(ConvolutionalOptions):
    """Options of the encoder ``atcnet``."""

    TINY: ClassVar[dict[str, Any]] = {"filters": 4, "windows": 3}

    filters: Size = Field(16, description="The number of temporal filters in the first layer.")
    windows: Count = Field(
        5, description="The number of sliding windows that ATCNet takes from its feature sequence."
    )
    dropout: Dropout = Field(
        0.3,
        description="The dropout probability in the convolutions. The attention uses 0.5, or 0 if "
        "this is 0.",
    )


class BridgeOptions(ScaledOptions):
    """Options of the encoder ``braindecode``, which wraps any model of that library."""

    network: str = Field("EEGTCNet", description="The name of the model's class in braindecode.")
    arguments: dict[str, Any] = Field(
        default_factory=dict,
        description="Keyword arguments for the model's constructor: numbers, words and lists of "
        "them. The input shape and the sampling rate come from the windows.",
    )
    channel_names: Names = Field(
        default_factory=list,
        description="The names of the windows' channels, in order. Only models that use channel "
        "names or electrode positions need them.",
    )
    weights: str | None = Field(
        None,
        description="Pretrained weights to start from: a file, a folder or a name on the Hugging "
        "Face Hub.",
    )
    microvolts: Positive | None = Field(1.0, description=MICROVOLTS_HELP)
    dropout: Dropout | None = Field(  # type: ignore[assignment]
        None,
        description="The dropout probability, which is passed as drop_prob. With null the model "
        "keeps its default.",
    )

    @field_validator("arguments")
    @classmethod
    def _refuse_paths(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """Keep a model folder from making a constructor open a file or a URL."""
        if _LOOKS_LIKE_A_PATH.search(repr(list(arguments.values()))):
            raise ValueError("the values should be numbers, words or lists of them, with no path")
        return arguments
