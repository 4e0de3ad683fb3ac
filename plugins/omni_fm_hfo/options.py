"""The options, which docs/detect.md and docs/hfo.md explain.

The detectors' names and defaults are those of Omni-iEEG's Table 6. Times are seconds.
"""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from omni_fm.extension import EncoderOptions, Options

Positive = Annotated[float, Field(gt=0)]
Brief = Annotated[float, Field(ge=0, le=0.5)]
Epoch = Annotated[float, Field(ge=1)]
Percent = Annotated[float, Field(gt=50, lt=100)]


class Band(Options):
    filter_freq: tuple[float, float] = (80, 300)

    @field_validator("filter_freq", mode="before")
    @classmethod
    def _is_two_edges(cls, value: Any) -> Any:
        edges = value.split(",") if isinstance(value, str) else value
        if not isinstance(edges, list | tuple) or len(edges) != 2:
            raise ValueError("it should be two frequencies, as in 80,300")
        return edges

    @field_validator("filter_freq")
    @classmethod
    def _rises(cls, edges: tuple[float, float]) -> tuple[float, float]:
        if not 10 <= edges[0] <= edges[1] - 10:
            raise ValueError("it should start at 10 Hz or above, and span 10 Hz or more")
        return edges


class Ste(Band):
    rms_window: Brief = 0.003
    min_window: Brief = 0.006
    min_gap: Brief = 0.010
    min_osc: int = Field(6, ge=0)
    rms_thres: Positive = 5
    peak_thres: Positive = 3
    epoch_len: Epoch = 600


class Hilbert(Band):
    sd_thres: Positive = 5
    min_window: Brief = 0.010
    epoch_len: Epoch = 3600


class Mni(Band):
    rms_window: Brief = 0.010
    min_window: Brief = 0.010
    min_gap: Brief = 0.010
    thrd_perc: Percent = 99.9999
    epoch_time: Epoch = 10
    base_seg: float = Field(0.125, ge=0.05, le=1)
    base_shift: float = Field(0.5, ge=0.1, le=1)
    base_thrd: float = Field(0.67, gt=0, le=2)
    base_min: float = Field(5, ge=0, le=60)  # seconds a minute
    epo_chf: Epoch = 60
    per_chf: Percent = 95


class Encoder(EncoderOptions):
    TINY = {"width": 8, "blocks": 1}

    latents: int = Field(16, ge=2, le=1024)
    width: int = Field(32, ge=4, le=512, multiple_of=4)
    blocks: int = Field(2, ge=1, le=8)  # at each of the four sizes
    low: float = Field(10.0, ge=0.1)
    high: Positive = 290.0
    crop: Positive = 0.57
    cycles: Positive = 1.0


class Vae(Options):
    loss: Literal["perceptual", "pixels"] = "perceptual"
    weights: str | None = None
    scale: Positive = 1.0
    beta: float = Field(1.0, ge=0, le=1)
    beta_lr: float = Field(1e-4, ge=0)


class Ss2ld(Options):
    rescue: bool = True
    distil: bool = True
    surrogates: int = Field(9, ge=0, le=64)
    hidden: int = Field(64, ge=1, le=4096)
    steps: int = Field(1000, ge=1)
    batch_size: int = Field(4096, ge=1)
    lr: Positive = 3e-4
