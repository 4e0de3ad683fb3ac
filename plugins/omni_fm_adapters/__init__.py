"""Adapters: the ways to fit an encoder to a task."""

from typing import Annotated, Literal

from pydantic import Field

from omni_fm.extension import Augmentation, Names, Options, Registration, hookimpl

OMNI_FM_API = 1


class WeightOptions(Options):
    class_weights: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    balance_loss: bool = False


class ProbeOptions(WeightOptions):
    c: float = Field(0.3, gt=0)  # the inverse of the strength of the L2 penalty


class SvmOptions(WeightOptions):
    c: float = Field(1.0, gt=0)
    kernel: Literal["rbf", "linear"] = "rbf"
    gamma: float = Field(1.0, gt=0)  # over the embedding's width
    landmarks: int = Field(1024, ge=1, le=16384)


class GradientOptions(WeightOptions):
    head_dropout: float = Field(0.1, ge=0, lt=1)
    layer_decay: float = Field(1.0, gt=0, le=1)
    focal_gamma: float = Field(0.0, ge=0, le=10)
    augment: Augmentation | None = Field(None, description="Other equipment for training windows")


class LoraOptions(GradientOptions):
    rank: int = Field(8, ge=1, le=1024)
    alpha: float = Field(16.0, gt=0)
    modules: Names = Field(["*"], min_length=1)


_ADAPTERS: list[tuple[str, str, str, type[Options]]] = [
    (
        "linear-probe",
        "Logistic regression on the frozen encoder's embeddings",
        "probe:LinearProbe",
        ProbeOptions,
    ),
    ("svm", "A support vector machine on the frozen encoder's embeddings", "svm:Svm", SvmOptions),
    (
        "last-layer",
        "Train the head and the encoder's last layer",
        "gradient:LastLayer",
        GradientOptions,
    ),
    (
        "lora",
        "Train the head and low-rank changes to the encoder's matrices",
        "lora:Lora",
        LoraOptions,
    ),
    ("full", "Train the head and the whole encoder", "gradient:Full", GradientOptions),
    ("scratch", "Train the same network from random weights", "gradient:Scratch", GradientOptions),
]


@hookimpl
def omni_fm_adapters() -> list[Registration]:
    return [
        Registration(name, summary, f"{__name__}.{factory}", options)
        for name, summary, factory, options in _ADAPTERS
    ]
