"""Train with plain torch: in one process, or with DistributedDataParallel (DDP) in several.

``backend.py`` has the parts of a step that this shares with DeepSpeed. An *objective* is the module
that is trained, and a *rank* is one of the processes. A *micro-batch* is one of the pieces of a
batch in gradient accumulation. The *guard* holds the fp16 loss scale, and handles steps whose loss
is not finite.
"""

import inspect
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from omni_fm.extension.batch import Batch
from omni_fm.extension.networks import Objective
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training.backend import Backend, LossTerms, build_optimizer


class TorchBackend(Backend):
    """Train the caller's objective in place. Each rank holds all the weights."""

    def __init__(self, objective: Objective, train: Train, ranks: Ranks) -> None:
        super().__init__(objective, objective, train, ranks)
        self.optimizer = build_optimizer(objective, train)
        self.loss_module = LossTerms(objective, self.precision)
        if ranks.size > 1:
            self.loss_module = _wrap_in_ddp(self.loss_module)

    def _forward_backward(
        self, micro_batch: Batch, weight: float, is_last: bool
    ) -> dict[str, Tensor]:
        # The ranks exchange their gradients only once a step, with the last micro-batch.
        sync_context: AbstractContextManager[Any] = nullcontext()
        if isinstance(self.loss_module, DistributedDataParallel) and not is_last:
            sync_context = self.loss_module.no_sync()
        with sync_context:
            terms = self.loss_module(micro_batch)
            loss = self.guard.propagate_non_finite(terms["loss"])
            (loss * (weight * self.guard.scale)).backward()
        return terms

    def _update_weights(self) -> Tensor:
        skipped = self._prepare_fused_step()
        self.optimizer.step()
        self.optimizer.zero_grad()
        return skipped


def _wrap_in_ddp(module: nn.Module) -> DistributedDataParallel:
    options: dict[str, Any] = {"gradient_as_bucket_view": True}
    # ``sync_objective`` copies the buffers to all ranks before each validation and checkpoint, so
    # DDP need not copy them at every step. The argument's name depends on the version of torch.
    if "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters:
        options["forward_sync_buffers"] = False
    else:
        options["broadcast_buffers"] = False
    return DistributedDataParallel(module, **options)
