"""Make training faster or smaller in memory, without changing a network's weights or their keys."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.checkpoint import checkpoint

from omni_fm.extension.encoder import Encoder
from omni_fm.recipes.schemas import Train

# Parameters of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


@contextmanager
def speedups(network: nn.Module, train: Train, device: torch.device) -> Iterator[None]:
    """Apply TF32, compilation and activation checkpointing inside a ``with`` block.

    ``train`` says which of them are on. The last two apply to each layer of the network's
    encoders separately. So equal layers share one compiled graph, and DDP and DeepSpeed keep their
    hooks between the layers.
    """
    encoders = [module for module in network.modules() if isinstance(module, Encoder)]
    layers = {layer for encoder in encoders for layer in encoder.layers()}
    for layer in layers:
        # Wrapping the module instead of its ``forward`` would change the keys of the state_dict.
        if train.compile:
            layer.forward = torch.compile(layer.forward)
        if train.activation_checkpointing:
            contexts = partial(_checkpointing_contexts, layer)
            layer.forward = partial(
                checkpoint, layer.forward, use_reentrant=False, context_fn=contexts
            )
    previous_precision = torch.get_float32_matmul_precision()
    if train.tf32 and device.type == "cuda":
        torch.set_float32_matmul_precision("high")
    try:
        with _keep_freed_memory() if device.type == "cpu" else nullcontext():
            yield
    finally:
        torch.set_float32_matmul_precision(previous_precision)
        for layer in layers:
            vars(layer).pop("forward", None)  # the class's ``forward`` applies again


def _checkpointing_contexts(
    layer: nn.Module,
) -> tuple[AbstractContextManager[None], AbstractContextManager[None]]:
    """Return the contexts for a layer's first forward pass, and for its recomputation."""
    return nullcontext(), _freeze_batch_norm_statistics(layer)


@contextmanager
def _freeze_batch_norm_statistics(layer: nn.Module) -> Iterator[None]:
    """Keep batch norm from counting a batch a second time when the layer is recomputed."""
    momenta = {
        module: module.momentum for module in layer.modules() if isinstance(module, _BatchNorm)
    }
    for norm in momenta:
        norm.momentum = 0.0
    try:
        yield
    finally:
        for norm, momentum in momenta.items():
            norm.momentum = momentum


@contextmanager
def _keep_freed_memory() -> Iterator[None]:
    """Keep glibc from returning a step's activations to the system, to be paged in again."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, 2**25)  # allocations of up to 32 MiB come from the heap
    mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)  # the largest C int, so that the heap rarely shrinks
    try:
        yield
    finally:
        mallopt(_M_TRIM_THRESHOLD, 2**26)  # the value that glibc's automatic tuning reaches
