"""The keys of pretraining and fine-tuning recipes. docs/recipes.md explains each."""

from typing import Annotated, Any, Literal

from pydantic import Field

from omni_fm.extension.options import Choice, Options
from omni_fm.extension.recordings import Modality

Share = Annotated[float, Field(ge=0, lt=1)]


class Train(Options):
    steps: int = Field(1000, ge=0)
    batch_size: int = Field(64, ge=1)
    accumulation: int = Field(1, ge=1)
    lr: float = Field(1e-3, gt=0)
    warmup_steps: int = Field(100, ge=0)
    weight_decay: float = Field(0.05, ge=0)
    betas: tuple[Share, Share] = (0.9, 0.999)
    clip: float = Field(5.0, gt=0)
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    backend: Literal["auto", "ddp"] = "auto"
    checkpoint_every: int = Field(500, ge=1)
    log_every: int = Field(10, ge=1)
    validate_every: int = Field(100, ge=1)
    validation_windows: int = Field(4096, ge=1)


# A run may be resumed with other values of these, since they do not change what is computed.
FREE_TRAIN_KEYS = ("backend", "accumulation", "checkpoint_every", "log_every")


class PretrainData(Options):
    split: Literal["train", "all"] = "train"
    validation: float = Field(0.1, ge=0, lt=1)
    modality: Modality | None = None


class PretrainRecipe(Options):
    seed: int = Field(0, ge=0, lt=2**32)
    model: Choice
    objective: Choice
    data: PretrainData = PretrainData()
    train: Train = Train()


class FinetuneData(Options):
    test: float = Field(0.2, gt=0, lt=1)
    validation: float = Field(0.2, ge=0, lt=1)
    modality: Modality | None = None
    balanced: bool = True
    allow_leakage: bool = False


class FinetuneRecipe(Options):
    seed: int = Field(0, ge=0, lt=2**32)
    # With --from, changes to that model's encoder options; without, a new encoder.
    model: dict[str, Any] | str = Field(default_factory=dict)
    task: Choice
    adapter: Choice
    baselines: list[Choice] = Field(default_factory=list)
    data: FinetuneData = FinetuneData()
    train: Train = Train()


class EvaluateData(Options):
    split: Literal["test", "unseen", "all"] = "test"
    modality: Modality | None = None
    allow_leakage: bool = False


class EvaluateRecipe(Options):
    task: Choice
    data: EvaluateData = EvaluateData()
