"""The plain torch backend: one process, or DDP over several."""

import inspect
from contextlib import nullcontext
from typing import Any

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from omni_fm.extension.batch import Batch
from omni_fm.extension.networks import Objective
from omni_fm.recipes.schemas import Train
from omni_fm.training.backend import Backend, Terms, adamw
from omni_fm.training.ranks import Ranks


class TorchBackend(Backend):
    def __init__(self, objective: Objective, train: Train, ranks: Ranks) -> None:
        super().__init__(objective, objective, train, ranks)
        self.optimizer = adamw(objective, train)
        self.terms = Terms(objective, self.precision)
        if ranks.size > 1:
            # Buffers are shared when they matter, not at every step. Torch renamed the switch.
            known = inspect.signature(DistributedDataParallel).parameters
            name = (
                "forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers"
            )
            options: dict[str, Any] = {name: False, "gradient_as_bucket_view": True}
            self.terms = DistributedDataParallel(self.terms, **options)

    def _descend(self, part: Batch, weight: float, last: bool) -> dict[str, Tensor]:
        ddp = self.terms if isinstance(self.terms, DistributedDataParallel) else None
        with ddp.no_sync() if ddp and not last else nullcontext():
            terms = self.terms(part)
            (self.guard.poisoned(terms["loss"]) * (weight * self.guard.scale)).backward()
        return terms

    def _update(self) -> Tensor:
        skipped = self._arm_optimizer()
        self.optimizer.step()
        self.optimizer.zero_grad()
        return skipped
