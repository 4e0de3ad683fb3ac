"""An objective with partners, gathering and a teacher trains alike however its batch is cut."""

import contextlib
import json
import os

import pytest
import torch
from safetensors.torch import load_file

import jobs
import omni_fm
from builders import logged
from jobs import finish, run_one
from omni_fm.extension.discovery import installed
from related_objective import RECIPE, REGISTRATION

pytestmark = pytest.mark.slow

BACKENDS = {
    "ddp": {},
    "accumulation": {"train.accumulation": 3},
    "zero-2": {"train.zero_stage": 2, "train.accumulation": 2},
    "zero-3": {"train.zero_stage": 3, "train.activation_checkpointing": True},
    "all-partitioned": {"train.deepspeed_config": "partitioned.json", "train.accumulation": 2},
}
PARTITIONED = {"zero_optimization": {"stage": 3, "stage3_param_persistence_threshold": 0}}
STREAMED = RECIPE | {"objective.group_size": 1, "objective.partners": False}
DROPOUT = RECIPE | {"model.dropout": 0.2, "train.accumulation": 2}
WEIGHTS = "model/model.safetensors"


@pytest.fixture(scope="module", autouse=True)
def plugin(tmp_path_factory):
    """Install the objective for this process and for those that it starts."""
    site = tmp_path_factory.mktemp("site")
    (site / "pairs-1.dist-info").mkdir()
    (site / "pairs-1.dist-info/METADATA").write_text("Name: pairs\nVersion: 1\n")
    (site / "pairs-1.dist-info/entry_points.txt").write_text("[omni_fm]\npairs = pairs\n")
    (site / "pairs.py").write_text(REGISTRATION)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        patch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
        installed.cache_clear()
        yield
    installed.cache_clear()


@pytest.fixture(scope="module")
def runs(tmp_path_factory, shards):
    """A folder of runs. Starting ranks takes longer than a run, so one launch makes them all."""
    root = tmp_path_factory.mktemp("runs")
    (root / "partitioned.json").write_text(json.dumps(PARTITIONED))
    run_one(shards, root / "plain", RECIPE)
    run_one(shards, root / "plain-streamed", STREAMED)
    run_one(shards, root / "plain-then-zero", RECIPE, stop_after=4)
    orders = [{"out": name, "overrides": RECIPE | keys} for name, keys in BACKENDS.items()]
    orders += [
        {"out": "streamed", "overrides": STREAMED | BACKENDS["accumulation"]},
        {"out": "plain-then-zero", "overrides": RECIPE | BACKENDS["zero-3"]},
        {"out": "zero-then-plain", "overrides": RECIPE | BACKENDS["zero-3"], "stop_after": 4},
        {"out": "unbroken", "overrides": DROPOUT},
        {"out": "broken", "overrides": DROPOUT, "stop_after": 4},
        {"out": "broken", "overrides": DROPOUT},
    ]
    orders = [order | {"shards": str(shards)} for order in orders]
    (root / "orders.json").write_text(json.dumps(orders))
    with contextlib.chdir(root):
        finish(jobs.torchrun(jobs.__file__, "orders.json"))
    run_one(shards, root / "zero-then-plain", RECIPE)
    return root


def assert_same_run(run, plain):
    for name in ("metrics.jsonl", "validation.jsonl"):
        assert logged(run, name) == pytest.approx(logged(plain, name), abs=1e-4)


@pytest.mark.parametrize("name", [*BACKENDS, "plain-then-zero", "zero-then-plain"])
def test_two_ranks_on_any_backend_and_a_moved_run_follow_one_plain_process(runs, name):
    assert list(logged(runs / name)) == [1, 2, 3, 4, 5, 6]
    assert_same_run(runs / name, runs / "plain")
    found, expected = (load_file(runs / run / WEIGHTS) for run in (name, "plain"))
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_gathering_from_the_shuffled_stream_does_not_depend_on_the_ranks(runs):
    assert_same_run(runs / "streamed", runs / "plain-streamed")


def test_a_resumed_run_with_dropout_is_bit_identical(runs):
    assert (runs / "broken" / WEIGHTS).read_bytes() == (runs / "unbroken" / WEIGHTS).read_bytes()


def test_the_teacher_is_the_moving_average_of_the_students_checkpoints(tmp_path, shards):
    every_step = {"train.steps": 3, "train.checkpoint_every": 1, "train.checkpoints_kept": 3}
    run_one(shards, tmp_path, RECIPE | every_step)
    before, after = map(load_file, sorted(tmp_path.glob("checkpoints/step-*"))[1:])
    for name, _ in omni_fm.load_model(tmp_path).network.encoder.named_parameters():
        teacher, student = f"model/teacher.average.{name}", f"model/encoder.{name}"
        torch.testing.assert_close(after[teacher], 0.8 * before[teacher] + 0.2 * after[student])
        assert not after[teacher].equal(before[teacher])


def test_a_batch_size_that_cuts_a_group_is_refused(tmp_path, shards):
    with pytest.raises(omni_fm.InputError, match="a multiple of 4"):
        run_one(shards, tmp_path, RECIPE | {"objective.group_size": 4})


def test_the_objective_passes_the_plugin_checks():
    for check in omni_fm.plugin_checks("pairs"):
        check()
