"""Train with DeepSpeed, at ZeRO stages 0 to 3, with optional offloading to the CPU.

ZeRO saves memory by giving each rank (process) only a *partition* of the optimizer's state (stage
1), of the gradients too (stage 2), and of the weights too (stage 3). Stage 0 partitions nothing,
so there the optimizer works as in the plain torch backend.

DeepSpeed trains a copy of the objective, because ZeRO changes a module's parameters permanently.
The caller's objective gets the full weights whenever they are needed, so validation, checkpoints
and the model folder are the same as on any other backend.

The *objective* is the module that is trained. The base class in ``backend.py`` runs each step, and
documents the methods that are overridden here. Its *guard* holds the fp16 loss scale.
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
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training.backend import ADAM_MOMENTS, Backend, LossTerms, build_optimizer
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
    # On a CPU, DeepSpeed would take a minute to compile a shared-memory all-reduce. That is not
    # needed, because torch's gloo backend has an all-reduce.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    return deepspeed


class DeepSpeedBackend(Backend):
    """Train a copy of the caller's objective with a DeepSpeed engine.

    Attributes
    ----------
    stage : int
        The ZeRO stage.
    engine : deepspeed.DeepSpeedEngine
        Runs the forward pass, the backward pass and the optimizer.
    zero_optimizer : object
        From stage 1 on, DeepSpeed's wrapper around ``optimizer``, which holds the partitions.
    """

    def __init__(self, objective: Objective, train: Train, ranks: Ranks) -> None:
        self.deepspeed = _import_deepspeed(ranks.device)
        super().__init__(objective, copy.deepcopy(objective.cpu()), train, ranks)
        config = deepspeed_config(train, self.precision, ranks.size)
        self.stage = config["zero_optimization"]["stage"]
        log.info("Training with DeepSpeed, ZeRO stage %d.", self.stage)
        self.optimizer = build_optimizer(self.working_objective, train)
        try:
            self.engine, self.zero_optimizer, _, _ = self.deepspeed.initialize(
                model=LossTerms(self.working_objective, self.precision),
                optimizer=self.optimizer,
                config=config,
            )
        except (ValueError, AssertionError, self.deepspeed.DeepSpeedConfigError) as error:
            if not train.deepspeed_config:
                raise  # without a JSON file from the user, the fault is not in the input
            cause = " ".join(str(error).split())
            raise InputError(f"DeepSpeed refuses {train.deepspeed_config}: {cause}") from None
        self.loss_module = self.engine
        # Adam makes its state at its first step, which is too late to restore a checkpoint into.
        for partition in self._partitions():
            state = {moment: torch.zeros_like(partition) for moment in ADAM_MOMENTS}
            state["step"] = torch.zeros((), device=partition.device)
            self.optimizer.state[partition] = state
        if self.stage in (1, 2):
            self.zero_optimizer._lazy_init_hp_params_optimizer_state()

    def _partitions(self) -> list[Any]:
        """Return the flat slices of the fp32 weights that this rank's optimizer updates."""
        if self.stage == 0:
            return []
        if self.stage == 3:
            return list(self.zero_optimizer.fp32_partitioned_groups_flat)
        return list(self.zero_optimizer.single_partition_of_fp32_groups)

    def _gathered_parameters(self, module: nn.Module) -> AbstractContextManager[Any]:
        parameters = list(module.parameters())
        return self.deepspeed.zero.GatheredParameters(parameters, enabled=self.stage == 3)

    def _forward_backward(
        self, micro_batch: Batch, weight: float, is_last: bool
    ) -> dict[str, Tensor]:
        terms = self.engine(micro_batch)
        loss = self.guard.propagate_non_finite(terms["loss"]) * weight
        if self.stage == 0:
            loss = loss * self.guard.scale
        elif self.guard.scales_loss:  # ZeRO scales and unscales by itself
            self.zero_optimizer.override_loss_scale(float(self.guard.scale))
        # The engine divides by the number of micro-batches, which ``weight`` has already done.
        self.engine.backward(loss * self.train.accumulation)
        if not is_last:
            self.engine.step()  # this only counts the micro-batch, and changes no weight
        return terms

    def _update_weights(self) -> Tensor:
        if self.stage == 0:
            skipped = self._prepare_fused_step()
            self.engine.step()
            return skipped
        self.engine.step()
        return torch.tensor(bool(self.zero_optimizer.overflow), device=self.ranks.device)

    @torch.no_grad()
    def sync_objective(self) -> None:
        """Copy the trained weights and buffers to the caller's objective. Call on every rank."""
        super().sync_objective()
        for name, parameter in self.trainable.items():
            full_parameter = parameter
            if self.stage == 3:
                full_parameter = self.deepspeed.utils.safe_get_full_fp32_param(parameter)
            self.objective.get_parameter(name).copy_(full_parameter)
        for name, buffer in self.working_objective.named_buffers():
            self.objective.get_buffer(name).copy_(buffer)

    def _get_adam_state(self, parameter: nn.Parameter) -> dict[str, Tensor]:
        if self.stage == 0:
            return super()._get_adam_state(parameter)
        state = {}
        for moment in ADAM_MOMENTS:
            # Every rank must take part in gathering, but only the first one saves the result.
            full_moment = self.deepspeed.utils.safe_get_full_optimizer_state(parameter, moment)
            if self.ranks.is_first:
                state[moment] = full_moment.cpu()
        state["step"] = self.optimizer.state[self._partitions()[0]]["step"]
        return state

    def _set_adam_state(self, parameter: nn.Parameter, state: Mapping[str, Tensor]) -> None:
        if self.stage == 0:
            super()._set_adam_state(parameter, state)
            return
        for moment in ADAM_MOMENTS:
            if self.stage == 3:
                # Setting a full tensor fails at this stage, unless the number of ranks divides
                # its size. So each rank pads the tensor, and sets only its partition.
                flat = state[moment].flatten()
                padded = functional.pad(flat, (0, -len(flat) % self.ranks.size))
                local_values = padded.view(self.ranks.size, -1)[self.ranks.rank]
                self.deepspeed.utils.safe_set_local_optimizer_state(parameter, local_values, moment)
            else:
                self.deepspeed.utils.safe_set_full_optimizer_state(parameter, state[moment], moment)
        # The parameters in a partition share one step count, which becomes the largest of theirs.
        for partition in self._partitions():
            self.optimizer.state[partition]["step"].clamp_(min=float(state["step"]))
