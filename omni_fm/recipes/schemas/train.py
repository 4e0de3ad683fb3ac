"""Define the section ``train`` of pretraining and fine-tuning recipes.

A *recipe* is a YAML file with a run's settings, and a *rank* is one process of a distributed run.
See also docs/recipes.md and docs/cluster.md.
"""

from typing import Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension.options import Options
from omni_fm.recipes.schemas.common import Share


class Train(Options):
    """The settings of the training loop, whose optimizer is AdamW."""

    steps: int = Field(
        1000, ge=0, description="The number of optimizer steps. 0 saves the untrained model."
    )
    batch_size: int = Field(
        64, ge=1, description="The number of windows in one step, over all ranks together."
    )
    accumulation: int = Field(
        1,
        ge=1,
        description="The number of pieces into which each rank cuts its share of the batch, to "
        "save memory. The batch size stays the same.",
    )
    lr: float = Field(1e-3, gt=0, description="The peak learning rate.")
    warmup_steps: int = Field(
        100,
        ge=0,
        description="The number of steps over which the learning rate rises linearly. It then "
        "falls towards 0 along half a cosine.",
    )
    weight_decay: float = Field(
        0.05, ge=0, description="AdamW's weight decay. Biases and norms are not decayed."
    )
    betas: tuple[Share, Share] = Field(
        (0.9, 0.999),
        description="AdamW's decay factors for the averages of the gradient and of its square.",
    )
    clip: float = Field(
        5.0, gt=0, description="The largest norm of the gradient. A larger one is scaled down."
    )
    precision: Literal["auto", "fp32", "bf16", "fp16"] = Field(
        "auto",
        description="The floating-point format of training. auto takes bf16 where the GPU or CPU "
        "has it, and else fp16 on a GPU and fp32 on a CPU.",
    )
    validate_every: int = Field(
        100,
        ge=1,
        description="The number of steps between validations. The last step always validates.",
    )
    validation_windows: int = Field(
        4096, ge=1, description="The most windows that one validation uses."
    )
    backend: Literal["auto", "ddp", "deepspeed"] = Field(
        "auto",
        description="The library for distributed training. auto takes DeepSpeed if zero_stage, "
        "offload or deepspeed_config asks for it, and else PyTorch's DDP.",
    )
    zero_stage: int | None = Field(
        None,
        ge=0,
        le=3,
        description="DeepSpeed's ZeRO stage, from 0 to 3. By default, the stage in "
        "deepspeed_config, or else 0.",
    )
    offload: Literal["none", "optimizer", "all"] = Field(
        "none",
        description="What DeepSpeed moves to the CPU: the optimizer's state (from ZeRO stage 1), "
        "or with all, the parameters too (stage 3).",
    )
    deepspeed_config: str | None = Field(
        None, description="The path of your own DeepSpeed JSON file."
    )
    compile: bool = Field(False, description="Apply torch.compile to each layer of the encoder.")
    activation_checkpointing: bool = Field(
        False,
        description="Compute each layer of the encoder again in the backward pass, to save memory.",
    )
    tf32: bool = Field(True, description="Allow TF32 for fp32 matrix products on a GPU.")
    checkpoint_every: int = Field(
        500,
        ge=1,
        description="The number of steps between checkpoints. The last step always saves one.",
    )
    checkpoints_kept: int = Field(
        3, ge=1, description="The number of latest checkpoints to keep, besides the best one."
    )
    log_every: int = Field(
        10,
        ge=1,
        description="The number of steps between lines of metrics.jsonl. The last step always "
        "writes one.",
    )
    tensorboard: bool = Field(
        False, description="Also log for TensorBoard, to tensorboard/ in the run folder."
    )

    @property
    def _needs_deepspeed(self) -> bool:
        return bool(self.zero_stage or self.deepspeed_config or self.offload != "none")

    @property
    def uses_deepspeed(self) -> bool:
        """Whether the backend is DeepSpeed, by name or because another key needs it."""
        return self.backend == "deepspeed" or (self.backend == "auto" and self._needs_deepspeed)

    @model_validator(mode="after")
    def _refuse_deepspeed_keys_with_ddp(self) -> Self:
        if self.backend == "ddp" and self._needs_deepspeed:
            raise ValueError("zero_stage, offload and deepspeed_config need backend=deepspeed")
        return self


# A run may be resumed with other values of these. They change how it runs, not what it computes.
RESUMABLE_TRAIN_KEYS = (
    "accumulation",
    "backend",
    "zero_stage",
    "offload",
    "deepspeed_config",
    "compile",
    "activation_checkpointing",
    "checkpoint_every",
    "checkpoints_kept",
    "log_every",
    "tensorboard",
)
