"""Multi-space alignment (Wang, Li and Wu, National Science Review, 2025), and its comparisons."""

from typing import Annotated, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from omni_fm.extension import Options, Registration, hookimpl

OMNI_FM_API = 1

Weight = Annotated[float, Field(ge=0)]


class InputOptions(Options):
    euclidean: bool = True
    artifact: float | None = Field(1000.0, gt=1)  # times the power of a subject's median window
    channels: Literal["target", "fewest"] | Annotated[int, Field(ge=1, le=1024)] = "target"

    @field_validator("channels", mode="wrap")
    @classmethod
    def _a_rule_or_a_number(cls, value: object, check: ValidatorFunctionWrapHandler) -> object:
        try:
            return check(value)
        except ValueError:
            raise ValueError("it should be target, fewest or a number from 1 to 1,024") from None


class PooledOptions(InputOptions):
    target_weight: Weight = 1.0  # 0 draws the target's labelled windows among the source's


class AdaptationOptions(PooledOptions):
    adaptation: Weight = 1.0  # β


class ShotOptions(PooledOptions):
    pseudo_labels: Weight = 0.3


class DistillationOptions(PooledOptions):
    distillation: Weight = 1.0  # λ


class MsaOptions(AdaptationOptions, DistillationOptions):
    resize: bool = True
    temperature: float = Field(4.0, gt=0)


_ADAPTERS: list[tuple[str, str, type[Options]]] = [
    ("msa", "Align a source and a target in input, feature and output space", MsaOptions),
    ("source-only", "Train on the source's labels alone", InputOptions),
    ("within", "Train on the target's labels alone", InputOptions),
    ("combined", "Train on the labels of source and target together", PooledOptions),
    ("dan", "Adapt to a target by the MMD of the embeddings", AdaptationOptions),
    ("jan", "Adapt to a target by the joint MMD of embeddings and answers", AdaptationOptions),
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
    return [
        Registration(name, summary, f"{__name__}.adapters:{name.title().replace('-', '')}", options)
        for name, summary, options in _ADAPTERS
    ]
