"""The keys of pretraining and fine-tuning recipes. docs/recipes.md explains each."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from omni_fm.extension.options import Choice, Names, Options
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
    validate_every: int = Field(100, ge=1)
    validation_windows: int = Field(4096, ge=1)
    backend: Literal["auto", "ddp", "deepspeed"] = "auto"
    zero_stage: int | None = Field(None, ge=0, le=3)
    offload: Literal["none", "optimizer", "all"] = "none"
    deepspeed_config: str | None = None
    compile: bool = False
    activation_checkpointing: bool = False
    tf32: bool = True
    checkpoint_every: int = Field(500, ge=1)
    checkpoints_kept: int = Field(3, ge=1)
    log_every: int = Field(10, ge=1)
    tensorboard: bool = False

    @property
    def _needs_deepspeed(self) -> bool:
        return bool(self.zero_stage or self.deepspeed_config or self.offload != "none")

    @property
    def uses_deepspeed(self) -> bool:
        return self.backend == "deepspeed" or (self.backend == "auto" and self._needs_deepspeed)

    @model_validator(mode="after")
    def _zero_is_deepspeeds(self) -> Self:
        if self.backend == "ddp" and self._needs_deepspeed:
            raise ValueError("zero_stage, offload and deepspeed_config need backend=deepspeed")
        return self


# A run may be resumed with other values of these. They change how it runs, not what it computes.
FREE_TRAIN_KEYS = (
    *("accumulation", "backend", "zero_stage", "offload", "deepspeed_config", "compile"),
    *(
        "activation_checkpointing",
        "checkpoint_every",
        "checkpoints_kept",
        "log_every",
        "tensorboard",
    ),
)


class Selection(Options):
    """Which recordings of the shard sets a run may use."""

    modality: Modality | None = None
    datasets: Names = Field(default_factory=list)
    subjects: Names = Field(default_factory=list)
    exclude_subjects: Names = Field(default_factory=list)


class PretrainData(Selection):
    split: Literal["train", "all"] = "train"
    validation: float = Field(0.1, ge=0, lt=1)
    share: float = Field(1.0, gt=0, le=1)
    weights: list[Annotated[float, Field(gt=0)]] = Field(default_factory=list)

    @field_validator("weights", mode="before")
    @classmethod
    def _accept_commas(cls, value: object) -> object:
        return str(value).split(",") if isinstance(value, str | int | float) else value


class PretrainRecipe(Options):
    seed: int = Field(0, ge=0, lt=2**32)
    model: Choice
    objective: Choice
    data: PretrainData = PretrainData()
    train: Train = Train()


class FinetuneData(Selection):
    test: float = Field(0.2, gt=0, lt=1)
    validation: float = Field(0.2, ge=0, lt=1)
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


class EvaluateData(Selection):
    split: Literal["test", "unseen", "all"] = "test"
    allow_leakage: bool = False


class EvaluateRecipe(Options):
    task: Choice
    data: EvaluateData = EvaluateData()
