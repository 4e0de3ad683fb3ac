import json

import pytest

from omni_fm import InputError
from omni_fm.extension.options import validate
from omni_fm.recipes.schemas import Train
from omni_fm.training.rendezvous import launcher_variables
from omni_fm.training.zero_config import deepspeed_config


def config(tmp_path, user_config, **train):
    (tmp_path / "ds.json").write_text(json.dumps(user_config), encoding="utf-8-sig")
    settings = validate(Train, {"deepspeed_config": str(tmp_path / "ds.json"), **train}, "")
    return deepspeed_config(settings, "bf16", world_size=2)


def test_a_users_json_keeps_its_own_tuning(tmp_path):
    user_config = {
        "train_batch_size": 64,
        "train_micro_batch_size_per_gpu": "auto",
        "bf16": {"enabled": True},
        "fp16": {"enabled": False},
        "wall_clock_breakdown": True,
        "zero_optimization": {"stage": 2, "overlap_comm": True, "reduce_bucket_size": "auto"},
    }
    merged = config(tmp_path, user_config, offload="optimizer")
    offload = {"offload_optimizer": {"device": "cpu", "pin_memory": True}}
    assert merged["zero_optimization"] == {"stage": 2, "overlap_comm": True} | offload
    assert (merged["wall_clock_breakdown"], merged["gradient_clipping"]) == (True, 5)
    assert not {"bf16", "fp16", "train_batch_size"} & set(merged)


@pytest.mark.parametrize(
    ("user_config", "train", "message"),
    [
        (
            {"train_batch_size": 8},
            {},
            r"train_batch_size to 8, and the recipe gives 64.*train\.batch_size",
        ),
        ({"fp16": {"enabled": True}}, {}, r"train\.precision"),
        ({"optimizer": {"type": "Lamb"}}, {}, r"section optimizer. Remove it, and set train\.lr"),
        ({"zero_optimization": {"stage": 1}}, {"zero_stage": 3}, r"train\.zero_stage"),
        ({}, {"zero_stage": 2, "offload": "all"}, "should be from 3"),
        ({"zero_optimisation": {"stage": 2}}, {}, "Did you mean zero_optimization"),
        ({"zero_optimization": {"offload_param": {"device": "nvme"}}}, {}, "NVMe"),
        ({}, {"backend": "ddp"}, "need backend=deepspeed"),
    ],
)
def test_settings_that_disagree_are_refused(tmp_path, user_config, train, message):
    with pytest.raises(InputError, match=message):
        config(tmp_path, user_config, **train)


def test_a_slurm_batch_script_is_no_launcher_but_srun_is():
    script = {"SLURM_PROCID": "0", "SLURM_NTASKS": "16", "SLURM_JOB_ID": "42"}
    assert launcher_variables(script) == {}
    step = {"SLURM_STEP_NUM_TASKS": "16", "SLURM_STEP_NUM_NODES": "2", "SLURM_LOCALID": "1"}
    variables = launcher_variables(
        script | step | {"SLURM_PROCID": "9", "SLURM_STEP_NODELIST": "gpu[03-04,07],b1"}
    )
    assert [variables[name] for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "MASTER_ADDR")] == [
        "9",
        "16",
        "1",
        "gpu03",
    ]
    assert launcher_variables(script | step | {"RANK": "3", "WORLD_SIZE": "4"})["RANK"] == "3"
