"""One optimisation step, as every backend takes it."""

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
from omni_fm.recipes.schemas import Train
from omni_fm.training.global_batch import connected
from omni_fm.training.guard import Guard
from omni_fm.training.ranks import Ranks

MOMENTS = ("exp_avg", "exp_avg_sq")
_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def choose_precision(asked: str, device: torch.device) -> str:
    """``auto`` takes 16 bits only where the hardware computes in them."""
    if asked != "auto":
        return asked
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    return "bf16" if getattr(torch.cpu, "_is_avx512_bf16_supported", bool)() else "fp32"


def autocast(precision: str, device: torch.device) -> AbstractContextManager[Any]:
    """Weights and buffers stay in fp32 on every backend, so FFTs and codebooks do too."""
    return torch.autocast(device.type, _DTYPES[precision], enabled=precision != "fp32")


def learning_rate(train: Train, step: int) -> float:
    """A linear rise to ``lr``, then half a cosine towards zero. Steps count from 1."""
    if step <= train.warmup_steps:
        return train.lr * step / train.warmup_steps
    done = (step - 1 - train.warmup_steps) / (train.steps - train.warmup_steps)
    return train.lr * (1 + math.cos(math.pi * done)) / 2


def trained(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in module.named_parameters() if p.requires_grad}


def state_layout(objective: Objective) -> dict[str, Tensor]:
    """Return tensors with the keys and shapes of a checkpoint, which no backend changes."""
    layout = {f"model/{key}": value for key, value in objective.state_dict().items()}
    for name, parameter in trained(objective).items():
        layout[f"optimizer/{name}/step"] = torch.zeros(())
        layout |= {f"optimizer/{name}/{key}": parameter for key in MOMENTS}
    return layout | {"guard": Guard.initial_state()}


def adamw(objective: Objective, train: Train) -> torch.optim.AdamW:
    """Biases, norms and single tokens are not decayed."""
    factors = objective.rate_factors()
    alike: dict[tuple[bool, float], list[nn.Parameter]] = {}
    for parameter in trained(objective).values():
        alike.setdefault((parameter.ndim < 2, factors.get(parameter, 1.0)), []).append(parameter)
    groups = [
        {"params": parameters, "factor": factor} | ({"weight_decay": 0.0} if plain else {})
        for (plain, factor), parameters in sorted(alike.items())
    ]
    return torch.optim.AdamW(
        groups, train.lr, train.betas, weight_decay=train.weight_decay, fused=True
    )


class Terms(nn.Module):
    """Wrappers look for tensors in what ``forward`` returns, and are surest with a plain dict."""

    def __init__(self, objective: Objective, precision: str) -> None:
        super().__init__()
        self.objective, self.precision = objective, precision

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        with autocast(self.precision, batch.signals.device):
            loss = self.objective(batch)
        return {"loss": loss.value} | {name: value.detach() for name, value in loss.scalars.items()}


class Backend(ABC):
    """Trains ``self.working``, which is the caller's objective or a copy of it."""

    optimizer: torch.optim.AdamW
    terms: nn.Module  # ``Terms``, within the backend's wrapper

    def __init__(
        self, objective: Objective, working: Objective, train: Train, ranks: Ranks
    ) -> None:
        self.objective, self.working = objective, working.to(ranks.device)
        self.train, self.ranks = train, ranks
        self.precision = choose_precision(train.precision, ranks.device)
        self.trained, self.teachers = trained(working), teachers_of(working)
        self.guard = Guard(working, scaled=self.precision == "fp16", device=ranks.device)

    def step(self, batch: Batch, lr: float) -> dict[str, Tensor]:
        """Return this rank's share of the global batch's mean loss, and of the other scalars."""
        self.working.train()
        for group in self.optimizer.param_groups:
            group["lr"] = lr * group["factor"]
        shares: dict[str, Tensor] = {}
        count = self.train.accumulation
        parts = [batch.part(number, count) for number in range(count)]
        if self.working.batch_needs.gathers:
            parts = connected(parts, self.train.batch_size, self.ranks, self.terms)
        for number, part in enumerate(parts):
            share = len(part) / self.train.batch_size
            # Gradients are averaged over ranks, which may hold unequal shares of the batch.
            terms = self._descend(part, share * self.ranks.size, last=number == count - 1)
            for name, value in terms.items():
                shares[name] = shares.get(name, 0) + value.detach().float() * share
        skipped = self._update()
        for teacher in self.teachers:
            with self._whole_weights(student_of(teacher)):
                follow_student(teacher, teacher.decay)
        # The ranks wait for each other's means only if the objective wants them.
        if type(self.working).adjust is not Objective.adjust:
            self.working.adjust(self.means(shares))
        self.guard.note(skipped)
        return shares

    def means(self, shares: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Add up the ranks' shares of a step. Every rank must call this."""
        return dict(zip(shares, self.ranks.sum(torch.stack(list(shares.values()))), strict=True))

    def state(self) -> dict[str, Tensor]:
        """Return a checkpoint's tensors, whole on the first rank. Every rank must call this."""
        self.publish()
        tensors = {f"model/{key}": value for key, value in self.objective.state_dict().items()}
        for name, parameter in self.trained.items():
            tensors |= {f"optimizer/{name}/{k}": v for k, v in self._moments(parameter).items()}
        return tensors | {"guard": self.guard.state}

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Take up a checkpoint whose weights the objective had when this backend was made."""
        self.guard.state.copy_(tensors["guard"])
        for name, parameter in self.trained.items():
            own = {key: tensors[f"optimizer/{name}/{key}"] for key in ("step", *MOMENTS)}
            self._set_moments(parameter, own)

    def publish(self) -> None:
        """Bring the caller's objective up to date. Every rank must call this."""
        # Batch-norm statistics drift apart on the ranks. The first rank's are the model's.
        for buffer in self.working.buffers():
            self.ranks.broadcast(buffer)

    @abstractmethod
    def _descend(self, part: Batch, weight: float, last: bool) -> dict[str, Tensor]:
        """Add the gradient of one piece's weighted loss, and return its terms."""

    @abstractmethod
    def _update(self) -> Tensor:
        """Clip and apply the gradients, unless they are not finite. Return whether it skipped."""

    def _whole_weights(self, module: nn.Module) -> AbstractContextManager[Any]:
        """Make a module's parameters readable outside its forward pass."""
        return nullcontext()

    def _arm_optimizer(self) -> Tensor:
        """Have the fused kernel unscale, clip and, if need be, skip, all without the host."""
        gradients = [p.grad for p in self.trained.values() if p.grad is not None]
        norm = nn.utils.get_total_norm(gradients, foreach=True).float() / self.guard.scale
        skipped = ~norm.isfinite()
        excess = ((norm + 1e-6) / self.train.clip).clamp(min=1)
        vars(self.optimizer).update(found_inf=skipped.float(), grad_scale=excess * self.guard.scale)
        return skipped

    def _moments(self, parameter: nn.Parameter) -> dict[str, Tensor]:
        if state := self.optimizer.state.get(parameter):
            return state
        # A parameter that has had no gradient yet has no state, which equals zeros.
        return {"step": torch.zeros(())} | dict.fromkeys(MOMENTS, torch.zeros_like(parameter))

    def _set_moments(self, parameter: nn.Parameter, moments: Mapping[str, Tensor]) -> None:
        copies = {key: value.to(parameter.device, copy=True) for key, value in moments.items()}
        self.optimizer.state[parameter] = copies
