"""The DeepSpeed backend: ZeRO stages 0 to 3, with offload.

DeepSpeed trains a copy of the objective, because ZeRO takes a module's parameters apart for good.
The caller's objective gets whole weights whenever they are needed, so validation, checkpoints and
the model folder are the same as on any other backend.
"""

import copy
import logging
import os
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError, missing_extra
from omni_fm.extension.networks import Objective
from omni_fm.recipes.schemas import Train
from omni_fm.training.backend import MOMENTS, Backend, Terms, adamw
from omni_fm.training.ranks import Ranks
from omni_fm.training.zero_config import deepspeed_config

log = logging.getLogger(__name__)


def _import_deepspeed(device: torch.device) -> ModuleType:
    os.environ.setdefault("DS_ACCELERATOR", device.type)
    logging.getLogger("DeepSpeed").addFilter(lambda record: record.levelno >= logging.ERROR)
    warnings.filterwarnings("ignore", r"`torch\.distributed\.\w+` is deprecated", FutureWarning)
    try:
        import deepspeed
    except ImportError as error:
        raise missing_extra("The backend deepspeed", "deepspeed", error) from None
    # On a CPU it would compile a shared-memory all-reduce for a minute. gloo does that job.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    return deepspeed


class DeepSpeedBackend(Backend):
    def __init__(self, objective: Objective, train: Train, ranks: Ranks) -> None:
        self.deepspeed = _import_deepspeed(ranks.device)
        super().__init__(objective, copy.deepcopy(objective.cpu()), train, ranks)
        config = deepspeed_config(train, self.precision, ranks.size)
        self.stage = config["zero_optimization"]["stage"]
        log.info("Training with DeepSpeed, ZeRO stage %d.", self.stage)
        self.optimizer = adamw(self.working, train)
        try:
            self.engine, self.zero, _, _ = self.deepspeed.initialize(
                model=Terms(self.working, self.precision), optimizer=self.optimizer, config=config
            )
        except (ValueError, AssertionError, self.deepspeed.DeepSpeedConfigError) as error:
            if not train.deepspeed_config:
                raise
            cause = " ".join(str(error).split())
            raise InputError(f"DeepSpeed refuses {train.deepspeed_config}: {cause}") from None
        self.terms = self.engine
        # Adam makes its state at its first step, which is too late to restore a checkpoint into.
        for flat in self._partitions():
            moments = {key: torch.zeros_like(flat) for key in MOMENTS}
            self.optimizer.state[flat] = moments | {"step": torch.zeros((), device=flat.device)}
        if self.stage in (1, 2):
            self.zero._lazy_init_hp_params_optimizer_state()

    def _partitions(self) -> list[Any]:
        """The flat pieces of the fp32 weights that this rank's optimizer works on."""
        if self.stage == 3:
            return list(self.zero.fp32_partitioned_groups_flat)
        return list(self.zero.single_partition_of_fp32_groups) if self.stage else []

    def _whole_weights(self, module: nn.Module) -> AbstractContextManager[Any]:
        parameters = list(module.parameters())
        return self.deepspeed.zero.GatheredParameters(parameters, enabled=self.stage == 3)

    def _descend(self, part: Batch, weight: float, last: bool) -> dict[str, Tensor]:
        terms = self.engine(part)
        loss = self.guard.poisoned(terms["loss"]) * weight
        if not self.stage:
            loss = loss * self.guard.scale
        elif self.guard.scaled:  # ZeRO scales and unscales by itself
            self.zero.override_loss_scale(float(self.guard.scale))
        # The engine divides by the number of pieces, which the weight has already done.
        self.engine.backward(loss * self.train.accumulation)
        if not last:
            self.engine.step()  # only counts the piece
        return terms

    def _update(self) -> Tensor:
        skipped = None if self.stage else self._arm_optimizer()
        self.engine.step()
        if skipped is None:
            skipped = torch.tensor(bool(self.zero.overflow), device=self.ranks.device)
        return skipped

    @torch.no_grad()
    def publish(self) -> None:
        super().publish()
        for name, parameter in self.trained.items():
            whole = (
                self.deepspeed.utils.safe_get_full_fp32_param(parameter)
                if self.stage == 3
                else parameter
            )
            self.objective.get_parameter(name).copy_(whole)
        for name, buffer in self.working.named_buffers():
            self.objective.get_buffer(name).copy_(buffer)

    def _moments(self, parameter: nn.Parameter) -> dict[str, Tensor]:
        if not self.stage:
            return super()._moments(parameter)
        gather = self.deepspeed.utils.safe_get_full_optimizer_state
        moments = {key: gather(parameter, key) for key in MOMENTS}
        kept = {key: value.cpu() for key, value in moments.items()} if self.ranks.is_first else {}
        return kept | {"step": self.optimizer.state[self._partitions()[0]]["step"]}

    def _set_moments(self, parameter: nn.Parameter, moments: Mapping[str, Tensor]) -> None:
        if not self.stage:
            super()._set_moments(parameter, moments)
            return
        tools = self.deepspeed.utils
        for key in MOMENTS:
            if self.stage == 3:
                # Setting a whole tensor fails there unless its size divides by the ranks.
                flat = moments[key].flatten()
                pieces = functional.pad(flat, (0, -len(flat) % self.ranks.size))
                own = pieces.view(self.ranks.size, -1)[self.ranks.rank]
                tools.safe_set_local_optimizer_state(parameter, own, key)
            else:
                tools.safe_set_full_optimizer_state(parameter, moments[key], key)
        for flat in self._partitions():
            self.optimizer.state[flat]["step"].clamp_(min=float(moments["step"]))
