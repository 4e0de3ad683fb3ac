"""Register multi-space alignment and the methods that it is compared with, as adapters.

The method is from Wang, Li and Wu, "Cross-Species and Cross-Modality Epileptic Seizure Detection
via Multi-Space Alignment" (National Science Review, 2025). "The paper" in this package means that
one.

These adapters transfer a classifier from a source, which is a set of subjects with labels, to a
target, which is a set of subjects with few labels or none. The two may have different numbers of
channels. ResizeNet is a small network that maps one number of channels to another. The maximum mean
discrepancy (MMD) is a distance between two distributions. docs/alignment.md describes each adapter.
"""

from typing import Annotated, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from omni_fm.extension import Options, Registration, hookimpl

OMNI_FM_API = 1

Weight = Annotated[float, Field(ge=0)]


class InputOptions(Options):
    """The options of every adapter here, which say how the input is aligned."""

    euclidean: bool = Field(
        True,
        description="Whether to apply Euclidean alignment, which makes each subject's mean "
        "covariance between channels the identity.",
    )
    artifact: float | None = Field(
        1000.0,
        gt=1,
        description="A window with more than this many times the power of its subject's median "
        "window is left out of the mean covariance. With null, all windows count.",
    )
    channels: Literal["target", "fewest"] | Annotated[int, Field(ge=1, le=1024)] = Field(
        "target",
        description="The number of channels that all windows are brought to: the smallest number "
        "in the target (`target`), the smallest number overall (`fewest`), or a number.",
    )

    @field_validator("channels", mode="wrap")
    @classmethod
    def _check_channels(cls, value: object, validate: ValidatorFunctionWrapHandler) -> object:
        # Give one message, where pydantic would give one for each type of the union.
        try:
            return validate(value)
        except ValueError:
            raise ValueError("it should be target, fewest or a number from 1 to 1,024") from None


class PooledOptions(InputOptions):
    """The options of the adapters that train on the labels of both the source and the target."""

    target_weight: Weight = Field(
        1.0,
        description="The weight of the loss on the target's labelled windows, which get a separate "
        "batch. With 0, they are instead drawn among the source's windows, as in the paper.",
    )


class AdaptationOptions(PooledOptions):
    """The options of the adapters that have a domain adaptation loss."""

    adaptation: Weight = Field(
        1.0, description="The weight of the domain adaptation loss, which is β in the paper."
    )


class ShotOptions(PooledOptions):
    """The options of the adapter ``shot``."""

    pseudo_labels: Weight = Field(
        0.3, description="The weight of the cross-entropy on the target's pseudo-labels."
    )


class DistillationOptions(PooledOptions):
    """The options of the adapters that have a ResizeNet and a distillation loss."""

    distillation: Weight = Field(
        1.0, description="The weight of the distillation loss, which is λ in the paper."
    )


class MsaOptions(AdaptationOptions, DistillationOptions):
    """The options of the adapter ``msa``, multi-space alignment."""

    resize: bool = Field(
        True,
        description="Whether a ResizeNet changes the number of channels. If false, channels are "
        "selected or repeated, and there is no distillation.",
    )
    temperature: float = Field(
        4.0, gt=0, description="The softmax temperature of distillation, which is τ in the paper."
    )


_ADAPTERS: list[tuple[str, str, type[Options]]] = [
    ("msa", "Align a source and a target in input, feature and output space", MsaOptions),
    ("source-only", "Train on the source's labels alone", InputOptions),
    ("within", "Train on the target's labels alone", InputOptions),
    ("combined", "Train on the labels of source and target together", PooledOptions),
    ("dan", "Adapt to a target by the MMD of the embeddings", AdaptationOptions),
    ("jan", "Adapt to a target by the joint MMD of embeddings and predictions", AdaptationOptions),
    ("dsan", "Adapt to a target by the MMD within each class", AdaptationOptions),
    ("mcc", "Adapt to a target by minimum class confusion", AdaptationOptions),
    ("shot", "Train on the source, then adapt to the target under a frozen head", ShotOptions),
    ("at", "ResizeNet, distilled by attention transfer", DistillationOptions),
    ("nst", "ResizeNet, distilled by neuron selectivity", DistillationOptions),
    ("sp", "ResizeNet, distilled by preserving similarities", DistillationOptions),
    ("rkd", "ResizeNet, distilled by distances and angles", DistillationOptions),
    ("pkt", "ResizeNet, distilled by probabilistic knowledge transfer", DistillationOptions),
    ("cc", "ResizeNet, distilled by correlation congruence", DistillationOptions),
]


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    registrations = []
    for name, summary, options in _ADAPTERS:
        class_name = name.title().replace("-", "")  # source-only is the class SourceOnly
        location = f"{__name__}.adapters:{class_name}"
        registrations.append(Registration(name, summary, location, options))
    return registrations
