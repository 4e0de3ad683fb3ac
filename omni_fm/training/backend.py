"""Takes one optimisation step, in a single process or under DDP."""

import inspect
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Objective
from omni_fm.models.weights import require_same_layout
from omni_fm.recipes.schemas import Train
from omni_fm.training.ranks import Ranks

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def choose_precision(asked: str, device: torch.device) -> str:
    """``auto`` takes 16 bits only where the hardware computes in them."""
    if asked != "auto":
        return asked
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    return "bf16" if getattr(torch.cpu, "_is_avx512_bf16_supported", bool)() else "fp32"


def learning_rate(train: Train, step: int) -> float:
    """A linear rise to ``lr``, then half a cosine towards zero. Steps count from 1."""
    if step <= train.warmup_steps:
        return train.lr * step / train.warmup_steps
    done = (step - 1 - train.warmup_steps) / (train.steps - train.warmup_steps)
    return train.lr * (1 + math.cos(math.pi * done)) / 2


class _Terms(nn.Module):
    """DDP looks for tensors in what ``forward`` returns, and is surest with a plain dict."""

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self.objective = objective

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        loss = self.objective(batch)
        return {"loss": loss.value} | {name: value.detach() for name, value in loss.scalars.items()}


class Backend:
    def __init__(self, objective: Objective, train: Train, ranks: Ranks) -> None:
        if train.batch_size < ranks.size * train.accumulation:
            raise InputError(
                f"train.batch_size is {train.batch_size}, which is too few windows for "
                f"{ranks.size} rank(s) and train.accumulation={train.accumulation}. Raise it."
            )
        self.objective, self.train, self.ranks = objective.to(ranks.device), train, ranks
        self.precision = choose_precision(train.precision, ranks.device)
        self.trained = {name: p for name, p in objective.named_parameters() if p.requires_grad}
        # Biases, norms and single tokens are not decayed.
        groups: list[dict[str, Any]] = [
            {"params": [p for p in self.trained.values() if p.ndim >= 2]},
            {"params": [p for p in self.trained.values() if p.ndim < 2], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(
            groups, train.lr, train.betas, weight_decay=train.weight_decay, fused=True
        )
        self.scaler = torch.amp.GradScaler(ranks.device.type, enabled=self.precision == "fp16")
        self.terms: nn.Module = _Terms(objective)
        if ranks.size > 1:
            # Buffers are shared when they matter, not at every step. Torch renamed the switch.
            known = inspect.signature(DistributedDataParallel).parameters
            switch = (
                "forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers"
            )
            options: dict[str, Any] = {switch: False, "gradient_as_bucket_view": True}
            self.terms = DistributedDataParallel(self.terms, **options)

    def autocast(self) -> AbstractContextManager[Any]:
        enabled = self.precision != "fp32"
        return torch.autocast(self.ranks.device.type, _DTYPES[self.precision], enabled=enabled)

    def step(self, batch: Batch, lr: float) -> dict[str, Tensor]:
        """Return this rank's share of the global batch's mean loss, and of the other scalars."""
        shares: dict[str, Tensor] = {}
        parts = self.train.accumulation
        for number in range(parts):
            part = batch.part(number, parts)
            share = len(part) / self.train.batch_size
            later = number < parts - 1
            ddp = self.terms if isinstance(self.terms, DistributedDataParallel) else None
            with ddp.no_sync() if ddp and later else nullcontext():
                with self.autocast():
                    terms = self.terms(part)
                # DDP averages over ranks, and they may hold unequal shares of the batch.
                self.scaler.scale(terms["loss"] * (share * self.ranks.size)).backward()
            for name, value in terms.items():
                shares[name] = shares.get(name, 0) + value.detach().float() * share
        self.scaler.unscale_(self.optimizer)
        nn.utils.clip_grad_norm_(self.trained.values(), self.train.clip, foreach=True)
        for group in self.optimizer.param_groups:
            group["lr"] = lr
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.optimizer.zero_grad()
        return shares

    def share_buffers(self) -> None:
        """Batch-norm statistics drift apart on the ranks. The first rank's are the model's."""
        for buffer in self.objective.buffers() if self.ranks.size > 1 else ():
            dist.broadcast(buffer, 0)

    def state(self) -> dict[str, Tensor]:
        """Return the weights and the optimizer's state, keyed by the parameters' names."""
        tensors = {f"model/{key}": value for key, value in self.objective.state_dict().items()}
        for name, parameter in self.trained.items():
            # A parameter that has had no gradient yet has no state, which equals zeros.
            state = self.optimizer.state.get(parameter) or {
                "step": torch.zeros((), device=parameter.device),
                "exp_avg": torch.zeros_like(parameter),
                "exp_avg_sq": torch.zeros_like(parameter),
            }
            tensors |= {f"optimizer/{name}/{key}": value for key, value in state.items()}
        scaler = self.scaler.state_dict()
        scale = [scaler.get("scale", 2.0**16), scaler.get("_growth_tracker", 0)]
        return tensors | {"loss_scale": torch.tensor(scale, dtype=torch.float64)}

    def restore(self, tensors: Mapping[str, Tensor], where: object) -> None:
        require_same_layout(self.state(), tensors, where)
        keys = self.objective.state_dict()
        self.objective.load_state_dict({key: tensors[f"model/{key}"] for key in keys})
        for name, parameter in self.trained.items():
            self.optimizer.state[parameter] = {
                key: tensors[f"optimizer/{name}/{key}"].to(parameter.device, copy=True)
                for key in ("step", "exp_avg", "exp_avg_sq")
            }
        if self.scaler.is_enabled():
            scale, streak = tensors["loss_scale"].tolist()
            state = self.scaler.state_dict() | {"scale": scale, "_growth_tracker": int(streak)}
            self.scaler.load_state_dict(state)
