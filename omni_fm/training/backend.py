"""Take one optimisation step, in the way that all backends share.

A *backend* spreads training over the ranks (the processes of a job): ``ddp.py`` uses plain torch,
and ``zero.py`` uses DeepSpeed. Both compute the same step and write the same checkpoint.

An *objective* is the module that is trained: an encoder with its loss. The *global batch* is all
the windows of one step. Each rank gets a slice of it, and cuts that slice into
``train.accumulation`` *micro-batches*, whose gradients add up.

``Train`` holds the user's settings for training. The *guard* scales an fp16 loss, and counts the
steps that are skipped because they are not finite. A *teacher* is a moving average of a part of the
objective (its *student*), as in BYOL.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from omni_fm.extension.batch import Batch
from omni_fm.extension.networks import Objective
from omni_fm.extension.teacher import follow_student, student_of, teachers_of
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training.global_batch import with_global_gather
from omni_fm.training.guard import NonFiniteGuard

ADAM_MOMENTS = ("exp_avg", "exp_avg_sq")
_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
_CLIP_EPSILON = 1e-6  # as in torch's clip_grad_norm_


def choose_precision(requested: str, device: torch.device) -> str:
    """Return ``fp32``, ``bf16`` or ``fp16`` for a value of ``train.precision``.

    ``auto`` takes 16 bits only where the hardware computes in them, as emulation is slow.
    """
    if requested != "auto":
        return requested
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    # This function is private to torch, so a release may lack it.
    cpu_supports_bf16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return "bf16" if cpu_supports_bf16() else "fp32"


def autocast(precision: str, device: torch.device) -> AbstractContextManager[Any]:
    """Return the mixed-precision context for a forward pass.

    Weights and buffers stay in fp32 on every backend, so FFTs and codebooks do too.
    """
    return torch.autocast(device.type, _DTYPES[precision], enabled=precision != "fp32")


def learning_rate(train: Train, step: int) -> float:
    """Return the learning rate at a step, counted from 1: linear warm-up, then cosine decay."""
    if step <= train.warmup_steps:
        return train.lr * step / train.warmup_steps
    decay_progress = (step - 1 - train.warmup_steps) / (train.steps - train.warmup_steps)
    return train.lr * (1 + math.cos(math.pi * decay_progress)) / 2


def trainable_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    return {
        name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad
    }


def checkpoint_layout(objective: Objective) -> dict[str, Tensor]:
    """Return tensors with the keys and shapes of a checkpoint. These are equal on all backends."""
    layout = {f"model/{key}": value for key, value in objective.state_dict().items()}
    for name, parameter in trainable_parameters(objective).items():
        layout[f"optimizer/{name}/step"] = torch.zeros(())
        for moment in ADAM_MOMENTS:
            layout[f"optimizer/{name}/{moment}"] = parameter
    layout["guard"] = NonFiniteGuard.initial_state()
    return layout


def build_optimizer(objective: Objective, train: Train) -> torch.optim.AdamW:
    """Build AdamW. Each parameter group has an ``lr_factor``, which multiplies the schedule."""
    lr_factors = objective.rate_factors()
    parameters_by_settings: dict[tuple[bool, float], list[nn.Parameter]] = {}
    for parameter in trainable_parameters(objective).values():
        no_decay = parameter.ndim < 2  # biases, norms and single tokens
        lr_factor = lr_factors.get(parameter, 1.0)
        parameters_by_settings.setdefault((no_decay, lr_factor), []).append(parameter)

    groups = []
    for (no_decay, lr_factor), parameters in sorted(parameters_by_settings.items()):
        group: dict[str, Any] = {"params": parameters, "lr_factor": lr_factor}
        if no_decay:
            group["weight_decay"] = 0.0
        groups.append(group)
    return torch.optim.AdamW(
        groups, train.lr, train.betas, weight_decay=train.weight_decay, fused=True
    )


class LossTerms(nn.Module):
    """Run an objective under autocast, and return its loss and other scalars as a dict.

    DDP and DeepSpeed search the output of ``forward`` for tensors. They do so reliably in a plain
    dict, which the objective's ``Loss`` is not.
    """

    def __init__(self, objective: Objective, precision: str) -> None:
        super().__init__()
        self.objective = objective
        self.precision = precision

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        with autocast(self.precision, batch.signals.device):
            loss = self.objective(batch)
        return {"loss": loss.value} | {name: value.detach() for name, value in loss.scalars.items()}


class Backend(ABC):
    """Train an objective step by step, and move its state to and from checkpoints.

    Attributes
    ----------
    objective : Objective
        The caller's objective. It is up to date after ``sync_objective``.
    working_objective : Objective
        The module that the optimizer changes: ``objective`` itself, or a copy of it.
    optimizer : torch.optim.AdamW
        Set by the subclass.
    loss_module : torch.nn.Module
        Set by the subclass: ``LossTerms``, inside the backend's wrapper if it has one.
    """

    optimizer: torch.optim.AdamW
    loss_module: nn.Module

    def __init__(
        self, objective: Objective, working_objective: Objective, train: Train, ranks: Ranks
    ) -> None:
        self.objective = objective
        self.working_objective = working_objective.to(ranks.device)
        self.train = train
        self.ranks = ranks
        self.precision = choose_precision(train.precision, ranks.device)
        self.trainable = trainable_parameters(working_objective)
        self.teachers = teachers_of(working_objective)
        self.guard = NonFiniteGuard(
            working_objective, scales_loss=self.precision == "fp16", device=ranks.device
        )

    def step(self, batch: Batch, lr: float) -> dict[str, Tensor]:
        """Take one optimisation step. Every rank must call this.

        Parameters
        ----------
        batch : Batch
            This rank's slice of the global batch.
        lr : float
            The learning rate.

        Returns
        -------
        dict of str to Tensor
            This rank's contribution to the global batch's mean ``loss``, and to the means of the
            objective's other scalars. ``global_means`` adds the contributions up.
        """
        self.working_objective.train()
        for group in self.optimizer.param_groups:
            group["lr"] = lr * group["lr_factor"]
        n_micro_batches = self.train.accumulation
        micro_batches = [batch.part(number, n_micro_batches) for number in range(n_micro_batches)]
        if self.working_objective.batch_needs.gathers:  # the loss compares windows across the batch
            micro_batches = with_global_gather(
                micro_batches, self.train.batch_size, self.ranks, self.loss_module
            )

        contributions: dict[str, Tensor] = {}
        for number, micro_batch in enumerate(micro_batches):
            fraction = len(micro_batch) / self.train.batch_size
            # Gradients are averaged over the ranks, which may hold unequal numbers of windows.
            # This weight turns that average into the mean over the windows.
            weight = fraction * self.ranks.size
            is_last = number == n_micro_batches - 1
            terms = self._forward_backward(micro_batch, weight, is_last)
            for name, value in terms.items():
                contributions[name] = contributions.get(name, 0) + value.detach().float() * fraction

        skipped = self._update_weights()
        for teacher in self.teachers:
            with self._gathered_parameters(student_of(teacher)):
                follow_student(teacher, teacher.decay)
        # The ranks wait for each other's means only if the objective overrides ``adjust``.
        if type(self.working_objective).adjust is not Objective.adjust:
            self.working_objective.adjust(self.global_means(contributions))
        self.guard.finish_step(skipped)
        return contributions

    def global_means(self, contributions: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Add up what ``step`` returned on each rank. Every rank must call this."""
        means = self.ranks.sum(torch.stack(list(contributions.values())))
        return dict(zip(contributions, means, strict=True))

    def checkpoint_tensors(self) -> dict[str, Tensor]:
        """Return a checkpoint's tensors, complete on the first rank. Every rank must call this."""
        self.sync_objective()
        tensors = {f"model/{key}": value for key, value in self.objective.state_dict().items()}
        for name, parameter in self.trainable.items():
            for key, value in self._get_adam_state(parameter).items():
                tensors[f"optimizer/{name}/{key}"] = value
        tensors["guard"] = self.guard.state
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Restore the optimizer and the guard from a checkpoint's tensors.

        The weights must have been loaded into the objective before this backend was built.
        """
        self.guard.state.copy_(tensors["guard"])
        for name, parameter in self.trainable.items():
            state = {key: tensors[f"optimizer/{name}/{key}"] for key in ("step", *ADAM_MOMENTS)}
            self._set_adam_state(parameter, state)

    def sync_objective(self) -> None:
        """Bring the caller's objective up to date. Every rank must call this."""
        # Batch-norm statistics drift apart on the ranks. The model keeps those of the first rank.
        for buffer in self.working_objective.buffers():
            self.ranks.broadcast(buffer)

    @abstractmethod
    def _forward_backward(
        self, micro_batch: Batch, weight: float, is_last: bool
    ) -> dict[str, Tensor]:
        """Accumulate the gradient of ``weight`` times the loss, and return the loss terms."""

    @abstractmethod
    def _update_weights(self) -> Tensor:
        """Clip and apply the gradients. Return True if they were not finite, and were skipped."""

    def _gathered_parameters(self, module: nn.Module) -> AbstractContextManager[Any]:
        """Make a module's parameters readable outside its forward pass."""
        return nullcontext()

    def _prepare_fused_step(self) -> Tensor:
        """Tell fused AdamW how to unscale and clip. Return whether it will skip the step."""
        gradients = [
            parameter.grad for parameter in self.trainable.values() if parameter.grad is not None
        ]
        norm = nn.utils.get_total_norm(gradients, foreach=True).float() / self.guard.scale
        skipped = ~norm.isfinite()
        clip_divisor = ((norm + _CLIP_EPSILON) / self.train.clip).clamp(min=1)
        # The kernel divides the gradients by ``grad_scale``, and does nothing if ``found_inf`` is
        # 1. Both are tensors on the device, so the CPU does not have to wait for the GPU.
        vars(self.optimizer).update(
            found_inf=skipped.float(), grad_scale=clip_divisor * self.guard.scale
        )
        return skipped

    def _get_adam_state(self, parameter: nn.Parameter) -> dict[str, Tensor]:
        if state := self.optimizer.state.get(parameter):
            return state
        # A parameter that has had no gradient yet has no state, which equals zeros.
        return {"step": torch.zeros(())} | dict.fromkeys(ADAM_MOMENTS, torch.zeros_like(parameter))

    def _set_adam_state(self, parameter: nn.Parameter, state: Mapping[str, Tensor]) -> None:
        copies = {key: value.to(parameter.device, copy=True) for key, value in state.items()}
        self.optimizer.state[parameter] = copies
