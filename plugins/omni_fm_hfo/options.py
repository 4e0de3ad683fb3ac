"""Define the options of the HFO detectors, the VAE and the adapter SS2LD.

The detectors' options have the names and the defaults of Table 6 of the Omni-iEEG paper. An epoch
here is a span of the recording that gets its own thresholds. docs/detect.md and docs/hfo.md
describe the methods.

The defaults of the encoder's options give its full size. ``TINY`` holds the values that
``model.preset=tiny`` uses instead, for a model that is small enough to train on a CPU.
"""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from omni_fm.extension import EncoderOptions, Options

Positive = Annotated[float, Field(gt=0)]
ShortSeconds = Annotated[float, Field(ge=0, le=0.5)]
EpochSeconds = Annotated[float, Field(ge=1)]
Percentile = Annotated[float, Field(gt=50, lt=100)]

_RMS_WINDOW = "The length of the moving window of the RMS, in seconds."
_MIN_WINDOW = "An event must stay above the threshold for longer than this, in seconds."
_MIN_GAP = "Events that are closer than this, in seconds, are joined."
_EPOCH_LEN = "The approximate length of an epoch, in seconds. Each epoch sets its own thresholds."


class BandOptions(Options):
    """The option that all three detectors share."""

    filter_freq: tuple[float, float] = Field(
        (80, 300), description="The lower and the upper edge of the band to search, in Hz."
    )

    @field_validator("filter_freq", mode="before")
    @classmethod
    def _parse_two_edges(cls, value: Any) -> Any:
        edges = value.split(",") if isinstance(value, str) else value
        if not isinstance(edges, list | tuple) or len(edges) != 2:
            raise ValueError("it should be two frequencies, as in 80,300")
        return edges

    @field_validator("filter_freq")
    @classmethod
    def _check_edges(cls, edges: tuple[float, float]) -> tuple[float, float]:
        low, high = edges
        if not 10 <= low <= high - 10:
            raise ValueError("it should start at 10 Hz or above, and span 10 Hz or more")
        return edges


class SteOptions(BandOptions):
    """The options of the detector ``ste``."""

    rms_window: ShortSeconds = Field(0.003, description=_RMS_WINDOW)
    min_window: ShortSeconds = Field(0.006, description=_MIN_WINDOW)
    min_gap: ShortSeconds = Field(0.010, description=_MIN_GAP)
    min_osc: int = Field(
        6, ge=0, description="The fewest peaks above `peak_thres` that an event must contain."
    )
    rms_thres: Positive = Field(5, description="The threshold on the RMS, in SDs above its mean.")
    peak_thres: Positive = Field(
        3, description="The threshold for a peak of the rectified signal, in SDs above its mean."
    )
    epoch_len: EpochSeconds = Field(600, description=_EPOCH_LEN)


class HilbertOptions(BandOptions):
    """The options of the detector ``hilbert``."""

    sd_thres: Positive = Field(
        5, description="The threshold on the envelope, in SDs above its mean."
    )
    min_window: ShortSeconds = Field(0.010, description=_MIN_WINDOW)
    epoch_len: EpochSeconds = Field(3600, description=_EPOCH_LEN)


class MniOptions(BandOptions):
    """The options of the detector ``mni``. Baseline is signal that has no rhythm in the band."""

    rms_window: ShortSeconds = Field(0.010, description=_RMS_WINDOW)
    min_window: ShortSeconds = Field(0.010, description=_MIN_WINDOW)
    min_gap: ShortSeconds = Field(0.010, description=_MIN_GAP)
    thrd_perc: Percentile = Field(
        99.9999,
        description="The threshold on the RMS, as a percentile of a gamma distribution that is "
        "fitted to the baseline's RMS.",
    )
    epoch_time: EpochSeconds = Field(
        10,
        description="The approximate number of seconds that share one threshold, where there is "
        "enough baseline.",
    )
    base_seg: float = Field(
        0.125,
        ge=0.05,
        le=1,
        description="The length of the segments that are tested for a rhythm, in seconds.",
    )
    base_shift: float = Field(
        0.5,
        ge=0.1,
        le=1,
        description="The step from one such segment to the next, as a fraction of their length.",
    )
    base_thrd: float = Field(
        0.67,
        gt=0,
        le=2,
        description="A segment is baseline if its wavelet entropy is above this fraction of the "
        "entropy of white noise.",
    )
    base_min: float = Field(
        5,
        ge=0,
        le=60,
        description="The baseline that is needed, in seconds per minute. With less, `per_chf` and "
        "`epo_chf` set the threshold.",
    )
    epo_chf: EpochSeconds = Field(
        60,
        description="The approximate number of seconds that share one threshold, where there is "
        "too little baseline.",
    )
    per_chf: Percentile = Field(
        95,
        description="The threshold on the RMS where there is too little baseline, as a percentile "
        "of a gamma distribution that is fitted to the RMS outside the events.",
    )


class HfoEncoderOptions(EncoderOptions):
    """The options of the encoder ``hfo-vae``."""

    TINY = {"width": 8, "blocks": 1}

    latents: int = Field(
        16, ge=2, le=1024, description="The number of latents, which is the size of the embedding."
    )
    width: int = Field(
        32,
        ge=4,
        le=512,
        multiple_of=4,
        description="The number of feature maps in the first of the four stages. It doubles in "
        "each later stage.",
    )
    blocks: int = Field(2, ge=1, le=8, description="The number of residual blocks in each stage.")
    low: float = Field(10.0, ge=0.1, description="The lowest frequency of the Morlet image, in Hz.")
    high: Positive = Field(
        290.0,
        description="The highest frequency of the Morlet image, in Hz. The image ends lower if "
        "the sampling rate is too low for it.",
    )
    crop: Positive = Field(
        0.57, description="The seconds from the middle of the window that the image covers."
    )
    cycles: Positive = Field(1.0, description="The SD of a wavelet's Gaussian envelope, in cycles.")


class VaeOptions(Options):
    """The options of the objective ``vae``."""

    loss: Literal["perceptual", "pixels"] = Field(
        "perceptual",
        description="The reconstruction loss. `perceptual` compares VGG16's feature maps and needs "
        "`weights`. `pixels` is the squared error at four resolutions.",
    )
    weights: str | None = Field(
        None,
        description="VGG16's weights for the perceptual loss: a file, or a Hugging Face Hub name "
        "such as timm/vgg16.tv_in1k.",
    )
    scale: Positive = Field(
        1.0, description="A factor on the reconstruction loss. Raise it if the latents collapse."
    )
    beta: float = Field(
        1.0,
        ge=0,
        le=1,
        description="The initial β in the loss (1 − β) × reconstruction + β × KL divergence.",
    )
    beta_lr: float = Field(
        1e-4,
        ge=0,
        description="The learning rate of β. After each step, β changes by this times the KL "
        "divergence minus the reconstruction loss.",
    )


class Ss2ldOptions(Options):
    """The options of the adapter ``ss2ld``."""

    rescue: bool = Field(
        True,
        description="Whether every cluster that is among the most often resected is pathological, "
        "even one that the paper's rule calls noise. Set it to false for the paper's rule.",
    )
    distil: bool = Field(
        True,
        description="Whether to train a classification head on the clusters' labels. If false, "
        "the clusters themselves give the predictions.",
    )
    surrogates: int = Field(
        9,
        ge=0,
        le=64,
        description="The number of variants of each event that the VAE generates to train the "
        "head. 0 turns this augmentation off.",
    )
    hidden: int = Field(64, ge=1, le=4096, description="The size of the head's hidden layer.")
    steps: int = Field(1000, ge=1, description="The number of training steps of the head.")
    batch_size: int = Field(
        4096, ge=1, description="The number of events in one step, not counting their surrogates."
    )
    lr: Positive = Field(3e-4, description="The learning rate of the head.")
