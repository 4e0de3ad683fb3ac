"""Register the general-purpose adapters, and define their options.

An adapter fits an encoder to a classification task. It builds a classifier (the encoder plus a
head), and decides which weights are trained and how. A recipe chooses one with ``adapter.name``.

The adapters are registered by their import paths, so listing them does not import torch.
"""

from typing import Annotated, Literal

from pydantic import Field

from omni_fm.extension import Augmentation, Names, Options, Registration, hookimpl
from omni_fm_adapters.context_options import ContextOptions

OMNI_FM_API = 1


class WeightOptions(Options):
    """Options that set how much each class counts in the loss."""

    class_weights: dict[str, Annotated[float, Field(gt=0)]] = Field(
        default_factory=dict,
        description="A factor on the loss of each named class. Other classes have the factor 1.",
    )
    balance_loss: bool = Field(
        False,
        description="Weight each class in the loss by the inverse of its number of training "
        "windows. This is an alternative to data.balanced.",
    )


class ProbeOptions(WeightOptions):
    """Options of the adapter ``linear-probe``."""

    c: float = Field(
        0.3, gt=0, description="The inverse strength of the L2 penalty, as scikit-learn's C."
    )


class SvmOptions(WeightOptions):
    """Options of the adapter ``svm``."""

    c: float = Field(
        1.0, gt=0, description="The inverse strength of the L2 penalty, as scikit-learn's C."
    )
    kernel: Literal["rbf", "linear"] = Field(
        "rbf", description="The kernel: Gaussian (rbf) or linear."
    )
    gamma: float = Field(
        1.0,
        gt=0,
        description="The coefficient of the rbf kernel. It is divided by the size of the "
        "embedding before use.",
    )
    landmarks: int = Field(
        1024,
        ge=1,
        le=16384,
        description="The largest number of training windows at which the rbf kernel is evaluated. "
        "With more training windows than this, the kernel is approximate.",
    )


class GradientOptions(WeightOptions):
    """Options of the adapters that train by gradient descent."""

    head_dropout: float = Field(
        0.1, ge=0, lt=1, description="The dropout probability on the embedding, before the head."
    )
    layer_decay: float = Field(
        1.0,
        gt=0,
        le=1,
        description="The learning rate of each encoder layer, as a fraction of that of the layer "
        "after it. The head learns at train.lr.",
    )
    focal_gamma: float = Field(
        0.0,
        ge=0,
        le=10,
        description="The exponent of the focal loss. 0 gives plain cross-entropy, and 2 is usual.",
    )
    augment: Augmentation | None = Field(
        None,
        description="Augment the training windows to imitate other recording equipment. "
        "The value true uses the default augmentation.",
    )


class LoraOptions(GradientOptions):
    """Options of the adapter ``lora``."""

    rank: int = Field(
        8, ge=1, le=1024, description="The rank of the update that is added to each weight matrix."
    )
    alpha: float = Field(16.0, gt=0, description="The update is multiplied by alpha / rank.")
    modules: Names = Field(
        ["*"],
        min_length=1,
        description="The names of the encoder's modules that get an update. "
        "* is a wildcard, as in *.qkv.",
    )


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    """List the adapters of this plugin."""
    return [
        Registration(
            "linear-probe",
            "Logistic regression on the frozen encoder's embeddings",
            "omni_fm_adapters.probe:LinearProbe",
            ProbeOptions,
        ),
        Registration(
            "svm",
            "A support vector machine on the frozen encoder's embeddings",
            "omni_fm_adapters.svm:Svm",
            SvmOptions,
        ),
        Registration(
            "context",
            "A small network across the channels and the neighbouring windows",
            "omni_fm_adapters.context:Context",
            ContextOptions,
        ),
        Registration(
            "last-layer",
            "Train the head and the encoder's last layer",
            "omni_fm_adapters.gradient:LastLayer",
            GradientOptions,
        ),
        Registration(
            "lora",
            "Train the head and low-rank changes to the encoder's matrices",
            "omni_fm_adapters.lora:Lora",
            LoraOptions,
        ),
        Registration(
            "full",
            "Train the head and the whole encoder",
            "omni_fm_adapters.gradient:Full",
            GradientOptions,
        ),
        Registration(
            "scratch",
            "Train the same network from random weights",
            "omni_fm_adapters.gradient:Scratch",
            GradientOptions,
        ),
    ]
