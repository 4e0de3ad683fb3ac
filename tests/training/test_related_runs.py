"""An objective with partners, gathering and a teacher does not depend on how its batch is cut."""

import contextlib
import json
import os

import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

import jobs
import omni_fm
from builders import SMALL_TRAIN, logged
from jobs import run_one
from omni_fm.extension import BatchNeeds, Partner
from omni_fm.extension.discovery import installed_plugins
from omni_fm_adapters.gradient import CrossEntropy
from related_objective import RECIPE, REGISTRATION, Pairs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_run_pages")]

BACKENDS = {
    "ddp": {"train.accumulation": 3},
    "zero-2": {"train.zero_stage": 2, "train.accumulation": 2},
    "zero-3": {"train.zero_stage": 3, "train.activation_checkpointing": True},
    "all-partitioned": {"train.deepspeed_config": "partitioned.json", "train.accumulation": 2},
}
PARTITIONED = {"zero_optimization": {"stage": 3, "stage3_param_persistence_threshold": 0}}
STREAMED = RECIPE | {"objective.group_size": 1, "objective.partners": False}
DROPOUT = RECIPE | {"model.dropout": 0.2}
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
        installed_plugins.cache_clear()
        yield
    installed_plugins.cache_clear()


@pytest.fixture(scope="module")
def runs(tmp_path_factory, shards):
    """A folder of runs. Starting ranks takes longer than a run, so one launch makes them all."""
    root = tmp_path_factory.mktemp("runs")
    (root / "partitioned.json").write_text(json.dumps(PARTITIONED))
    run_one(shards, root / "plain", RECIPE)
    run_one(shards, root / "plain-streamed", STREAMED)
    run_one(shards, root / "plain-then-ddp", RECIPE, stop_after=2)
    orders = [{"out": name, "overrides": RECIPE | keys} for name, keys in BACKENDS.items()]
    orders += [
        {"out": "streamed", "overrides": STREAMED | BACKENDS["ddp"]},
        {"out": "plain-then-ddp", "overrides": RECIPE},
        {"out": "zero-then-plain", "overrides": RECIPE | BACKENDS["zero-3"], "stop_after": 2},
        {"out": "unbroken", "overrides": DROPOUT},
        {"out": "broken", "overrides": DROPOUT, "stop_after": 2},
        {"out": "broken", "overrides": DROPOUT},
    ]
    orders = [order | {"shards": str(shards)} for order in orders]
    (root / "orders.json").write_text(json.dumps(orders))
    with contextlib.chdir(root):
        jobs.run_on_two_ranks("orders.json")
    run_one(shards, root / "zero-then-plain", RECIPE)
    return root


def assert_same_run(run, plain):
    for name in ("metrics.jsonl", "validation.jsonl"):
        assert logged(run, name) == pytest.approx(logged(plain, name), abs=1e-4)


@pytest.mark.parametrize("name", [*BACKENDS, "plain-then-ddp", "zero-then-plain"])
def test_two_ranks_on_any_backend_and_a_moved_run_follow_one_plain_process(runs, name):
    assert list(logged(runs / name)) == [1, 2, 3, 4]
    assert_same_run(runs / name, runs / "plain")
    weights, expected = (load_file(runs / run / WEIGHTS) for run in (name, "plain"))
    torch.testing.assert_close(weights, expected, atol=1e-3, rtol=0)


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


def test_weighted_groups_are_whole_and_validation_subjects_are_never_trained_on(
    tmp_path, monkeypatch
):
    folders = [tmp_path / "first", tmp_path / "second"]
    for seed, folder in enumerate(folders):
        sizes = {"scalp": 4, "ieeg": 0, "channels": 2, "scalp_seconds": 60}
        cohort = omni_fm.simulate(tmp_path / f"cohort-{seed}", seed=seed, **sizes)
        omni_fm.shard(cohort, folder, overrides={"dataset": folder.name})
    shards, forward, seen = omni_fm.open_shards(folders), Pairs.forward, {True: [], False: []}
    row_of = {window.tobytes(): row for row, window in enumerate(shards.read(slice(None)))}

    def watched(objective, batch):
        for stream in (batch, *batch.others.values()):
            rows = [row_of[window.tobytes()] for window in stream.signals.numpy()]
            seen[objective.training].append(shards.index.iloc[rows])
        return forward(objective, batch)

    monkeypatch.setattr(Pairs, "forward", watched)
    data = {"data.weights": [1, 1], "data.split": "all", "data.validation": 0.25}
    parts = run_one(folders, tmp_path / "run", RECIPE | data)["split"]["parts"]
    for training, part in ((True, "train"), (False, "validation")):
        windows = pd.concat(seen[training], ignore_index=True)
        assert set(windows["dataset"] + "/" + windows["subject"]) == set(parts[part]["subjects"])
        assert (windows.groupby(windows.index // 2)["recording"].nunique() == 1).all()
    assert seen[True][0]["dataset"].tolist() == ["first"] * 8 + ["second"] * 6


def test_fine_tuning_refuses_an_objective_that_asks_for_partners(
    tmp_path, shards, pretrained, monkeypatch
):
    monkeypatch.setattr(CrossEntropy, "batch_needs", BatchNeeds(partners={"beside": Partner()}))
    with pytest.raises(omni_fm.InputError, match="only pretraining draws"):
        run_one(shards, tmp_path, {"adapter.name": "full"}, start_from=pretrained)


def test_fine_tuning_gathers_whole_batches_in_training_and_validation(
    tmp_path, shards, pretrained, monkeypatch
):
    forward, seen = CrossEntropy.forward, set()

    def watched(objective, batch):
        seen.add((objective.training, len(batch), len(batch.gather(batch.targets))))
        return forward(objective, batch)

    monkeypatch.setattr(CrossEntropy, "batch_needs", BatchNeeds(gathers=True))
    monkeypatch.setattr(CrossEntropy, "forward", watched)
    overrides = SMALL_TRAIN | {"adapter.name": "full", "baselines": [], "train.accumulation": 2}
    run_one(shards, tmp_path, overrides, start_from=pretrained)
    assert seen == {(True, 6, 12), (False, 6, 12)}


def test_a_batch_size_that_cuts_a_group_is_refused(tmp_path, shards):
    with pytest.raises(omni_fm.InputError, match="a multiple of 4"):
        run_one(shards, tmp_path, RECIPE | {"objective.group_size": 4})


def test_the_objective_passes_the_plugin_checks():
    for check in omni_fm.plugin_checks("pairs"):
        check()
