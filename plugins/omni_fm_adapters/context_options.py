"""Define the options of the adapter ``context``. docs/seizure-detector.md describes it."""

from typing import Self

from pydantic import Field, model_validator

from omni_fm.extension import Augmentation, Options


class ContextOptions(Options):
    """Options of the adapter ``context``."""

    span: float = Field(
        24,
        ge=0,
        le=60,
        description="The seconds of neighbouring windows that are seen: half before a window's "
        "onset, and half after it.",
    )
    baseline: float | None = Field(
        None,
        gt=0,
        le=3600,
        description="Also compare each channel with its mean over this many seconds before the "
        "window. That needs no labels, but training needs continuous recordings that are longer.",
    )
    top_channels: int | None = Field(
        None,
        ge=1,
        description="For events that are marked on all channels but may show on only a few: how "
        "many channels must show one. The first class is the background. By default, every "
        "window is trained to give its label.",
    )
    width: int | None = Field(
        32,
        ge=1,
        le=4096,
        description="The width of the hidden layers. With null there are none, which suits tasks "
        "with few labelled recordings.",
    )
    frozen: bool = Field(
        True, description="Keep the encoder's weights. Training them takes far more time."
    )
    augment: Augmentation | None = Field(
        None,
        description="Imitate other recording equipment in training. A frozen encoder embeds one "
        "augmented copy of the training windows. The value true uses the default augmentation.",
    )
    artefacts: float = Field(
        0,
        ge=0,
        le=1,
        description="The share of the first class's training examples that get simulated "
        "artefacts, on some channels and for some time. They are large bursts without a rhythm.",
    )
    head_dropout: float = Field(
        0.1,
        ge=0,
        lt=1,
        description="The dropout probability on the embedding's values, before hidden layers.",
    )
    channel_dropout: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The share of training examples that lose a random share of their channels.",
    )
    splice: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The share of training examples whose context is replaced, beyond a random "
        "time, by another recording's. It teaches onsets from clips that have one class each.",
    )
    max_channels: int = Field(
        128, ge=1, le=4096, description="The most channels of one training example."
    )

    @model_validator(mode="after")
    def _baseline_is_longer_than_the_span(self) -> Self:
        if self.baseline is not None and self.baseline <= self.span:
            raise ValueError("baseline should be longer than span; both are in seconds")
        return self
