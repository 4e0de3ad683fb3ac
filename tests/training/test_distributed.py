"""Ranks, backends and launchers all compute what one plain process does."""

import json
import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
from safetensors.torch import load_file

import jobs
from builders import SMALL_TRAIN, logged
from forked_python import ForkedPython
from jobs import TWENTY, finish, pretraining, run_one, start

pytestmark = pytest.mark.slow

BACKENDS = {
    "ddp": {},
    "accumulation": {"train.accumulation": 3},
    "zero-0": {"train.backend": "deepspeed", "train.accumulation": 2},
    "zero-1": {"train.zero_stage": 1},
    "zero-2": {"train.zero_stage": 2, "train.accumulation": 2},
    "zero-3": {"train.zero_stage": 3},
    "offload-optimizer": {"train.zero_stage": 2, "train.offload": "optimizer"},
    "offload-all": {"train.zero_stage": 3, "train.offload": "all", "train.accumulation": 2},
    "recomputed": {"train.zero_stage": 3, "train.activation_checkpointing": True},
    "user-json": {"train.deepspeed_config": "user.json"},
}
USER_JSON = {
    "train_batch_size": "auto",
    "gradient_clipping": 0.5,
    "bf16": {"enabled": "auto"},
    # With no parameter kept whole, any use outside its own module shows.
    "zero_optimization": {
        "stage": 3,
        "stage3_param_persistence_threshold": 0,
        "sub_group_size": 2000,
    },
}
RESUMED = ["ddp", "zero-0", "zero-2", "zero-3", "offload-optimizer"]
SPOILT = [3, 4, 11]
TUNING = SMALL_TRAIN | {"adapter.name": "last-layer", "adapter.head_dropout": 0, "baselines": []}
TUNING |= {"adapter.layer_decay": 0.5, "adapter.class_weights.sleep": 2}
LORA = TUNING | {"adapter.name": "lora", "train.lr": 0.01, "train.clip": 0.5}


@pytest.fixture(scope="module")
def runs(tmp_path_factory, shards, pretrained):
    """A folder of runs. Starting ranks takes longer than a run, so one launch makes them all."""
    root = tmp_path_factory.mktemp("runs")
    (root / "user.json").write_text(json.dumps(USER_JSON))
    run_one(shards, root / "plain", TWENTY)
    run_one(shards, root / "plain-spoilt", TWENTY, spoil=SPOILT)
    run_one(shards, root / "plain-tuned", TUNING, start_from=pretrained)
    run_one(shards, root / "plain-lora", LORA, start_from=pretrained)
    run_one(shards, root / "half", TWENTY, stop_after=12)
    orders = []

    def order(name, backend, overrides=TWENTY, **more):
        overrides = overrides | BACKENDS[backend]
        if backend == "user-json":
            overrides["train.deepspeed_config"] = str(root / "user.json")
        orders.append(
            {"shards": str(shards), "out": str(root / name), "overrides": overrides, **more}
        )

    for name in BACKENDS:
        order(name, name)
    for name in RESUMED:
        shutil.copytree(root / "half", root / f"plain-then-{name}")
        order(f"plain-then-{name}", name)
        order(f"{name}-then-plain", name, stop_after=12)
        order(f"{name}-spoilt", name, spoil=SPOILT)
    for name in ("ddp", "zero-0", "zero-2", "zero-3"):
        for precision in ("bf16", "fp16"):
            order(f"{name}-{precision}", name, TWENTY | {"train.precision": precision})
        order(f"{name}-tuned", name, TUNING, start_from=str(pretrained))
        dropout = TWENTY | {"model.dropout": 0.2}
        order(f"{name}-unbroken", name, dropout)
        order(f"{name}-broken", name, dropout, stop_after=12)
        order(f"{name}-broken", name, dropout)
    for name in ("ddp", "user-json"):
        order(f"{name}-lora", name, LORA, start_from=str(pretrained))
    (root / "orders.json").write_text(json.dumps(orders))
    finish(jobs.torchrun(jobs.__file__, root / "orders.json"))
    return root


def squared_gradients(run):
    tensors = load_file(run / "checkpoints/step-000000020.safetensors")
    return sum(value.sum().item() for key, value in tensors.items() if key.endswith("exp_avg_sq"))


def assert_same_run(run, plain, tolerance=1e-4):
    for name in ("metrics.jsonl", "validation.jsonl"):
        assert logged(run, name) == pytest.approx(logged(plain, name), abs=tolerance)


@pytest.mark.parametrize("name", BACKENDS)
def test_two_ranks_on_any_backend_follow_the_plain_loss_curve(runs, name):
    assert_same_run(runs / name, runs / "plain")
    assert len(logged(runs / name)) == 20


@pytest.mark.parametrize("name", RESUMED)
def test_a_run_moves_between_one_plain_process_and_two_ranks_on_any_backend(runs, shards, name):
    assert max(logged(runs / f"{name}-then-plain")) == 12
    run_one(shards, runs / f"{name}-then-plain", TWENTY)
    assert_same_run(runs / f"{name}-then-plain", runs / "plain")
    assert_same_run(runs / f"plain-then-{name}", runs / "plain")


@pytest.mark.parametrize("name", RESUMED)
def test_a_loss_that_is_not_finite_on_one_rank_skips_the_step_on_all(runs, name):
    run = runs / f"{name}-spoilt"
    assert [step for step, loss in logged(run).items() if loss is None] == SPOILT
    assert_same_run(run, runs / "plain-spoilt")
    assert "3 of 20 steps were skipped" in (run / "results.json").read_text()


@pytest.mark.parametrize("name", ["ddp", "zero-0", "zero-2", "zero-3"])
class TestBackend:
    @pytest.mark.parametrize("precision", ["bf16", "fp16"])
    def test_sixteen_bits_stay_near_fp32_and_keep_fp32_weights(self, runs, name, precision):
        run = runs / f"{name}-{precision}"
        assert_same_run(run, runs / "plain", tolerance=0.05)
        assert logged(run)[1] != logged(runs / name)[1]
        weights, plain = (load_file(r / "model/model.safetensors") for r in (run, runs / "plain"))
        # Adam hides a wrong loss scale from the loss curve, but not from its own moments.
        assert squared_gradients(run) == pytest.approx(squared_gradients(runs / "plain"), rel=0.05)
        assert weights["quantizer.codes"].equal(plain["quantizer.codes"])

    def test_a_resumed_run_with_dropout_is_bit_identical(self, runs, name):
        a, b = (runs / f"{name}-{kind}/model/model.safetensors" for kind in ("broken", "unbroken"))
        assert a.read_bytes() == b.read_bytes()

    def test_fine_tuning_agrees_and_leaves_frozen_layers_alone(self, runs, pretrained, name):
        tables = (pd.read_parquet(runs / f"{n}-tuned/predictions.parquet") for n in (name, "plain"))
        pd.testing.assert_frame_equal(*tables, atol=1e-3)
        before = load_file(pretrained / "model.safetensors")
        after = load_file(runs / f"{name}-tuned/model/model.safetensors")
        same = {key for key in after if key in before and after[key].equal(before[key])}
        assert same == {key for key in after if "embedding" in key or "transformer.0" in key}


@pytest.mark.parametrize("name", ["ddp", "user-json"])
def test_lora_agrees_on_two_ranks(runs, name):
    tables = (pd.read_parquet(runs / f"{n}-lora/windows.parquet") for n in (name, "plain"))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


def listening_addresses(processes, out):
    """Wait for the first step, and list where the job then listens."""
    jobs.wait_until(lambda: jobs.steps_logged(out), processes[0])
    roots = [psutil.Process(process.pid) for process in processes]
    family = [*roots, *(child for root in roots for child in root.children(recursive=True))]
    sockets = (socket for process in family for socket in process.net_connections())
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}


def test_four_ranks_of_nproc_agree_and_listen_on_loopback_alone(tmp_path, runs, shards):
    process = ForkedPython("-m", "omni_fm", *pretraining(shards, tmp_path, "--nproc", 4))
    assert listening_addresses([process], tmp_path) == {"127.0.0.1"}
    assert finish(process).count("Report:") == 1
    assert_same_run(tmp_path, runs / "plain")


def test_two_torchrun_agents_act_as_two_nodes(tmp_path, runs, shards):
    port, command = jobs.free_port(), ["-m", "omni_fm", *pretraining(shards, tmp_path)]
    agents = [
        jobs.torchrun("--nnodes", 2, "--node-rank", node, *command, ranks=1, port=port)
        for node in range(2)
    ]
    assert ["Report:" in finish(agent) for agent in agents] == [True, False]
    assert_same_run(tmp_path, runs / "plain")


def test_deepspeed_works_from_plain_python_without_mpi(tmp_path, runs, shards):
    printed = finish(start("-m", "omni_fm", *pretraining(shards, tmp_path, "train.zero_stage=3")))
    assert_same_run(tmp_path, runs / "plain")
    assert printed.startswith("Training with DeepSpeed, ZeRO stage 3.\ntraining: ")


def test_the_deepspeed_launcher_starts_the_ranks(tmp_path, runs, shards):
    launcher = [Path(sys.executable).with_name("deepspeed"), "--hostfile", tmp_path / "none"]
    launcher += ["--num_gpus", 2, "--master_port", jobs.free_port(), "--module", "omni_fm"]
    process = start(*launcher, *pretraining(shards, tmp_path / "P", "train.zero_stage=2"))
    assert listening_addresses([process], tmp_path / "P") == {"127.0.0.1"}
    assert finish(process).count("Report:") == 1
    assert_same_run(tmp_path / "P", runs / "plain")


def test_tasks_with_sruns_variables_find_each_other(tmp_path, runs, shards):
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1"}
    step |= {"SLURM_JOB_ID": str(os.getpid()), "SLURM_STEP_ID": "0"}
    tasks = [
        start("-m", "omni_fm", *pretraining(shards, tmp_path), environment=step | task)
        for task in ({"SLURM_PROCID": f"{n}", "SLURM_LOCALID": f"{n}"} for n in range(2))
    ]
    assert listening_addresses(tasks, tmp_path) == {"127.0.0.1"}
    assert ["Report:" in finish(task) for task in tasks] == [True, False]
    assert_same_run(tmp_path, runs / "plain")
