"""Build DeepSpeed's configuration from a recipe and the user's optional DeepSpeed JSON file.

The recipe decides what is computed (batch size, optimizer, schedule, precision), so that a run can
move between backends. The JSON file tunes how DeepSpeed computes it. A file that contradicts the
recipe is refused, and a value of ``"auto"`` is treated as not set.

The *recipe* is the YAML file with a run's settings, and ``Train`` holds its section ``train``.
"""

import difflib
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError, unknown
from omni_fm.recipes.schemas import Train
from omni_fm.tables.sidecars import read_json

# Sections that the JSON file must not use, and the recipe keys to set instead.
_FORBIDDEN_SECTIONS = {
    "optimizer": "train.lr, train.betas and train.weight_decay",
    "scheduler": "train.warmup_steps and train.steps",
    "amp": "train.precision",
    "torch_autocast": "train.precision",
}
_PRECISION_OF_SECTION = {"fp16": "fp16", "bf16": "bf16", "bfloat16": "bf16"}
# The top-level keys whose misspellings are detected.
_MAIN_KEYS = {
    "zero_optimization",
    "train_batch_size",
    "train_micro_batch_size_per_gpu",
    "gradient_accumulation_steps",
    "gradient_clipping",
    "fp16",
    "bf16",
    *_FORBIDDEN_SECTIONS,
}
# For each value of train.offload: the lowest ZeRO stage that allows it, and its sections.
_OFFLOADS: dict[str, tuple[int, list[str]]] = {
    "none": (0, []),
    "optimizer": (1, ["offload_optimizer"]),
    "all": (3, ["offload_optimizer", "offload_param"]),
}


def deepspeed_config(train: Train, precision: str, world_size: int) -> dict[str, Any]:
    """Return the ``config`` for ``deepspeed.initialize``.

    ``precision`` is what ``train.precision`` resolves to, and ``world_size`` is the number of
    ranks.
    """
    path = Path(train.deepspeed_config).expanduser() if train.deepspeed_config else None
    user_config = _without_auto(read_json(path)) if path else {}
    zero_section = user_config.get("zero_optimization", {})
    if not isinstance(zero_section, dict):
        raise InputError(f"{path}: zero_optimization should be an object.")
    _refuse_misspelt_keys(user_config, path)
    _refuse_nvme(zero_section, path)

    stage = zero_section.get("stage", 0) if train.zero_stage is None else train.zero_stage
    _require_agreement(path, "stage", zero_section.get("stage"), stage, "train.zero_stage")
    micro_batch_size = train.batch_size / (world_size * train.accumulation)
    for key, recipe_value, recipe_key in (
        ("train_batch_size", train.batch_size, "train.batch_size"),
        ("train_micro_batch_size_per_gpu", micro_batch_size, "train.batch_size"),
        ("gradient_accumulation_steps", train.accumulation, "train.accumulation"),
        ("gradient_clipping", train.clip, "train.clip"),
    ):
        _require_agreement(path, key, user_config.pop(key, None), recipe_value, recipe_key)
    # These sections are removed even if they agree, because DeepSpeed would cast the weights.
    for key, user_precision in _PRECISION_OF_SECTION.items():
        section = user_config.pop(key, None)
        if isinstance(section, dict) and section.get("enabled"):
            _require_agreement(path, "precision", user_precision, precision, "train.precision")
    for key, recipe_keys in _FORBIDDEN_SECTIONS.items():
        section = user_config.pop(key, None)
        is_disabled = isinstance(section, dict) and section.get("enabled") is False
        if section and not is_disabled:
            raise InputError(f"{path} has a section {key}. Remove it, and set {recipe_keys}.")

    return user_config | {
        # DeepSpeed requires this key. omni-fm divides the batch and weights the losses itself, so
        # the value is only a placeholder.
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": train.accumulation,
        "gradient_clipping": train.clip if stage else 0.0,  # at stage 0, the backend clips
        "zero_force_ds_cpu_optimizer": False,
        "zero_optimization": _with_offload(zero_section | {"stage": stage}, train.offload),
    }


def _require_agreement(
    path: Path | None, key: str, user_value: object, recipe_value: object, recipe_key: str
) -> None:
    if user_value not in (None, recipe_value):
        raise InputError(
            f'{path} sets {key} to {user_value}, and the recipe gives {recipe_value}. Write "auto" '
            f"in that file, or change {recipe_key}."
        )


def _refuse_misspelt_keys(user_config: dict[str, Any], path: Path | None) -> None:
    # DeepSpeed silently ignores a top-level key that it does not know.
    for key in user_config.keys() - _MAIN_KEYS:
        if similar_keys := difflib.get_close_matches(key.lower(), _MAIN_KEYS, cutoff=0.9):
            raise InputError(f"{path}: {unknown('key', key, similar_keys)}")


def _refuse_nvme(zero_section: dict[str, Any], path: Path | None) -> None:
    for value in zero_section.values():
        if isinstance(value, dict) and value.get("device") == "nvme":
            raise InputError(f'{path} offloads to NVMe, which omni-fm does not support. Use "cpu".')


def _without_auto(values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_auto(value) if isinstance(value, dict) else value
        for key, value in values.items()
        if value != "auto"
    }


def _with_offload(zero_section: dict[str, Any], offload: str) -> dict[str, Any]:
    """Add the sections that ``train.offload`` needs, unless the user has written them."""
    lowest_stage, section_names = _OFFLOADS[offload]
    if zero_section["stage"] not in range(lowest_stage, 4):
        raise InputError(
            f"The ZeRO stage is {zero_section['stage']}, and with train.offload={offload} it "
            f"should be from {lowest_stage} to 3. Set train.zero_stage."
        )
    defaults = {name: {"device": "cpu", "pin_memory": True} for name in section_names}
    return defaults | zero_section
