"""The keys of recipes. Their pages in docs/ are recipes, evaluation, benchmarks and explain."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from omni_fm.extension.options import Choice, Names, Options, one_or_several
from omni_fm.extension.recordings import Modality

Share = Annotated[float, Field(ge=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


Several = BeforeValidator(one_or_several)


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


class NamedRecipe(Options):
    """A recipe with its overrides, and its shard sets if they are not the command's."""

    recipe: str
    set: dict[str, Any] = Field(default_factory=dict)
    shards: Annotated[list[str], Several] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_name(cls, value: object) -> object:
        return {"recipe": value} if isinstance(value, str) else value


class PretrainData(Selection):
    split: Literal["train", "all"] = "train"
    validation: float = Field(0.1, ge=0, lt=1)
    share: float = Field(1.0, gt=0, le=1)
    per_subject: int | None = Field(None, ge=1)
    weights: Annotated[list[Annotated[float, Field(gt=0)]], Several] = Field(default_factory=list)
    exclude_tasks: Annotated[list[NamedRecipe], Several] = Field(default_factory=list)


class PretrainRecipe(Options):
    seed: Seed = 0
    model: Choice
    objective: Choice
    data: PretrainData = PretrainData()
    train: Train = Train()


Scheme = Literal[
    "auto",
    "official",
    "hold-out",
    "k-fold",
    "leave-subject-out",
    "leave-corpus-out",
    "chronological",
    "transfer",
]


class FinetuneData(Selection):
    split: Scheme = "auto"
    seed: Seed = 0
    test: float = Field(0.2, gt=0, lt=1)
    validation: Share = 0.2
    folds: int = Field(5, ge=2)
    fold: int | str | None = Field(None, union_mode="left_to_right")
    corpus: str = "dataset"
    gap: float = Field(0.0, ge=0)
    target: Names = Field(default_factory=list)
    target_labels: Share = 0.0
    target_signal: Share = 0.2
    transductive: bool = False
    label_fraction: float = Field(1.0, gt=0, le=1)
    shots: int | None = Field(None, ge=1)
    shuffle_labels: bool = False
    balanced: bool = True
    allow_leakage: bool = False


class FinetuneTrain(Train):
    patience: int | None = Field(None, ge=1)


class FinetuneRecipe(Options):
    seed: Seed = 0
    # With --from, changes to that model's encoder options; without, a new encoder.
    model: dict[str, Any] | str = Field(default_factory=dict)
    pretraining: NamedRecipe | None = None  # in each fold, in place of --from
    task: Choice
    adapter: Choice
    baselines: Annotated[list[Choice], Several] = Field([Choice(name="features-lgbm")])
    threshold: Literal["youden", "f1"] | float = "youden"
    data: FinetuneData = FinetuneData()
    train: FinetuneTrain = FinetuneTrain()

    @field_validator("threshold", mode="before")
    @classmethod
    def _is_a_rule_or_a_number(cls, value: object) -> object:
        if value not in ("youden", "f1") and not re.fullmatch(
            r"[0-9]*\.?[0-9]+(e-?[0-9]+)?", str(value)
        ):
            raise ValueError("it should be youden, f1 or a number from 0")
        return value


class EvaluateData(Selection):
    split: Literal["test", "unseen", "all"] = "test"
    allow_leakage: bool = False


class EvaluateRecipe(Options):
    task: Choice
    threshold: float | None = Field(None, ge=0)
    data: EvaluateData = EvaluateData()


class ExplainData(Selection):
    split: Literal["unseen", "all"] = "unseen"
    corpus: str = "dataset"


class ExplainRecipe(Options):
    seed: Seed = 0
    task: Choice | None = None
    data: ExplainData = ExplainData()
    compare: Annotated[list[str], Several] = Field(default_factory=list, max_length=16)
    windows: int = Field(2000, ge=10, le=5000)
    examples: int = Field(6, ge=0, le=24)
    rows: Annotated[list[Annotated[int, Field(ge=0)]], Several] = Field([], max_length=24)
    attributed: int = Field(50, ge=0, le=5000)
    bands: Annotated[list[Annotated[float, Field(gt=0)]], Several] = Field(
        [4, 8, 13, 30, 80, 250], min_length=1, max_length=9
    )
    permutations: int = Field(1000, ge=1, le=100_000)

    @field_validator("bands")
    @classmethod
    def _in_order(cls, edges: list[float]) -> list[float]:
        return sorted(set(edges))


class BenchmarkModel(Options):
    """A model folder, a pretraining, or with neither an untrained encoder that ``set`` names."""

    folder: str | None = None
    pretrain: NamedRecipe | None = None
    set: dict[str, Any] = Field(default_factory=dict)
    adapters: Names = Field(default_factory=list)
    tasks: Names = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_folder(cls, value: object) -> object:
        return {"folder": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _has_one_start(self) -> Self:
        if (self.folder and self.pretrain) or "pretrain" in self.set:
            raise ValueError("give it `folder` or `pretrain`, which has a `set` of its own")
        return self


class BenchmarkRecipe(Options):
    models: dict[str, BenchmarkModel] = Field(default_factory=dict)
    tasks: dict[str, NamedRecipe] = Field(default_factory=dict)
    adapters: Names = Field(["linear-probe"])
    seeds: Annotated[list[Seed], Several] = Field([0, 1, 2])
    set: dict[str, Any] = Field(default_factory=dict)
    sweep: dict[str, Any] = Field(default_factory=dict)
    metric: str | None = None

    @field_validator("models", "tasks", mode="before")
    @classmethod
    def _named_after_themselves(cls, value: Any) -> Any:
        listed: Any = value if isinstance(value, dict) else one_or_several(value)
        if isinstance(listed, dict):
            return {name: entry for name, entry in listed.items() if entry is not None}
        if not all(isinstance(entry, str) for entry in listed):
            raise ValueError("it should list names, or give each entry a name as its key")
        return {entry: entry for entry in listed}
