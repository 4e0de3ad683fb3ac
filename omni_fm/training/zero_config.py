"""Joins a recipe and a user's own DeepSpeed JSON into one configuration."""

import difflib
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError, unknown
from omni_fm.recipes.schemas import Train
from omni_fm.tables.sidecars import read_json

# What is computed belongs to the recipe, so that a run can move between backends.
_RECIPES_OWN = {
    "optimizer": "train.lr, train.betas and train.weight_decay",
    "scheduler": "train.warmup_steps and train.steps",
    "amp": "train.precision",
    "torch_autocast": "train.precision",
}
_MAIN_KEYS = {
    *("zero_optimization", "train_batch_size", "train_micro_batch_size_per_gpu"),
    *("gradient_accumulation_steps", "gradient_clipping", "fp16", "bf16", *_RECIPES_OWN),
}


def deepspeed_config(train: Train, precision: str, world_size: int) -> dict[str, Any]:
    path = Path(train.deepspeed_config).expanduser() if train.deepspeed_config else None
    own = _without_auto(read_json(path)) if path else {}
    zero = own.get("zero_optimization", {})
    if not isinstance(zero, dict):
        raise InputError(f"{path}: zero_optimization should be an object.")
    _check_keys(own, zero, path)
    stage = zero.get("stage", 0) if train.zero_stage is None else train.zero_stage
    per_piece = train.batch_size / (world_size * train.accumulation)
    sizes = (
        ("train_batch_size", train.batch_size, "train.batch_size"),
        ("train_micro_batch_size_per_gpu", per_piece, "train.batch_size"),
        ("gradient_accumulation_steps", train.accumulation, "train.accumulation"),
        ("gradient_clipping", train.clip, "train.clip"),
    )
    stated = [
        ("stage", zero.get("stage"), stage, "train.zero_stage"),
        *((key, own.pop(key, None), ours, name) for key, ours, name in sizes),
        *(("precision", kind, precision, "train.precision") for kind in _enabled(own)),
    ]
    for key, theirs, ours, name in stated:
        if theirs not in (None, ours):
            raise InputError(
                f'{path} sets {key} to {theirs}, and the recipe gives {ours}. Write "auto" '
                f"there, or change {name}."
            )
    for key, names in _RECIPES_OWN.items():
        section = own.pop(key, None)
        if section and not (isinstance(section, dict) and section.get("enabled") is False):
            raise InputError(f"{path} has a section {key}. Remove it, and set {names}.")
    return own | {
        # omni-fm cuts and weighs the batch itself, so DeepSpeed's size is only nominal.
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": train.accumulation,
        "gradient_clipping": train.clip if stage else 0.0,
        "zero_force_ds_cpu_optimizer": False,
        "zero_optimization": _with_offload(zero | {"stage": stage}, train.offload),
    }


def _check_keys(own: dict[str, Any], zero: dict[str, Any], path: Path | None) -> None:
    """DeepSpeed passes over a top-level key that it does not know."""
    for key in own.keys() - _MAIN_KEYS:
        if near := difflib.get_close_matches(key.lower(), _MAIN_KEYS, cutoff=0.9):
            raise InputError(f"{path}: {unknown('key', key, near)}")
    if any(isinstance(value, dict) and value.get("device") == "nvme" for value in zero.values()):
        raise InputError(f'{path} offloads to NVMe, which omni-fm does not support. Use "cpu".')


def _without_auto(values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_auto(value) if isinstance(value, dict) else value
        for key, value in values.items()
        if value != "auto"
    }


def _enabled(own: dict[str, Any]) -> list[str]:
    """Take out the sections that would cast the weights, and list those that were on."""
    sections = {name: own.pop(name, None) for name in ("fp16", "bf16", "bfloat16")}
    on = [
        name for name, found in sections.items() if isinstance(found, dict) and found.get("enabled")
    ]
    return ["fp16" if name == "fp16" else "bf16" for name in on]


def _with_offload(zero: dict[str, Any], offload: str) -> dict[str, Any]:
    needed = {"none": 0, "optimizer": 1, "all": 3}[offload]
    if zero["stage"] not in range(needed, 4):
        raise InputError(
            f"The ZeRO stage is {zero['stage']}, and with train.offload={offload} it should be "
            f"from {needed} to 3. Set train.zero_stage."
        )
    sections = {"none": [], "optimizer": ["optimizer"], "all": ["optimizer", "param"]}[offload]
    return {f"offload_{name}": {"device": "cpu", "pin_memory": True} for name in sections} | zero
