import json
import math
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.utils._python_dispatch import TorchDispatchMode

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN, files, logged, pairs
from omni_fm import InputError
from omni_fm.extension import Batch, WindowShape
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training import backend
from omni_fm.training.checkpoints import Checkpoints
from omni_fm.training.ddp import TorchBackend
from omni_fm_epint import EpiNTOptions, MaskedVQOptions, encoder
from omni_fm_epint.encoder import EpiNT
from omni_fm_epint.objective import MaskedVQ

pytestmark = pytest.mark.usefixtures("no_run_pages")

SMALL = SMALL_MODEL | SMALL_TRAIN


def pretrain(shards, out, **changes):
    overrides = SMALL | {key.replace("__", "."): value for key, value in changes.items()}
    return omni_fm.pretrain("epint-tiny", shards, out, overrides=overrides)


def weights(run):
    return (run / "model" / "model.safetensors").read_bytes()


def interrupted(monkeypatch, shards, out, at_step, **changes):
    step, calls = backend.Backend.step, iter(range(1, 1000))

    def failing(*arguments):
        if next(calls) == at_step:
            raise KeyboardInterrupt
        return step(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(backend.Backend, "step", failing)
        with pytest.raises(KeyboardInterrupt):
            pretrain(shards, out, **changes)


def test_accumulation_does_not_change_the_losses(tmp_path, shards):
    pretrain(shards, tmp_path / "plain", train__batch_size=13)
    pretrain(shards, tmp_path / "cut", train__batch_size=13, train__accumulation=5)
    for name in ("metrics.jsonl", "validation.jsonl"):
        assert logged(tmp_path / "cut", name) == pytest.approx(
            logged(tmp_path / "plain", name), abs=1e-4
        )
    assert list(logged(tmp_path / "cut")) == list(range(1, 9))


def test_the_learning_rate_rises_linearly_and_falls_along_a_cosine(pretrained):
    expected = [0.5e-3, 1e-3, *(1e-3 * (1 + math.cos(math.pi * n / 6)) / 2 for n in range(6))]
    assert list(logged(pretrained.parent, key="lr").values()) == pytest.approx(expected)
    assert min(logged(pretrained.parent, key="windows_per_second").values()) > 0


def test_gradients_are_clipped(tmp_path, shards):
    pretrain(shards, tmp_path, train__steps=1, train__clip=0.01)
    state = Checkpoints(tmp_path / "checkpoints").latest().tensors
    # After one step, Adam's first moment is a tenth of the gradient.
    moments = torch.cat([v.flatten() for k, v in state.items() if k.endswith("/exp_avg")])
    assert moments.norm().item() == pytest.approx(0.001, rel=1e-3)


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, shards, monkeypatch, precision):
    changes = {"model__dropout": 0.2, "train__precision": precision}
    pretrain(shards, tmp_path / "whole", **changes)
    interrupted(monkeypatch, shards, tmp_path / "broken", at_step=7, **changes)
    assert not (tmp_path / "broken" / "model").exists()
    assert omni_fm.inspect(tmp_path / "broken")["last_logged"]["step"] == 6
    pretrain(shards, tmp_path / "broken", **changes, train__checkpoint_every=3)
    assert weights(tmp_path / "broken") == weights(tmp_path / "whole")
    lines = (tmp_path / "broken" / "metrics.jsonl").read_text().splitlines()
    assert [json.loads(line)["loss"] for line in lines] == list(logged(tmp_path / "whole").values())


def test_sixteen_bits_are_really_used_and_stay_near_fp32(tmp_path, shards, pretrained):
    assert pretrain(shards, tmp_path, train__precision="bf16")["precision"] == "bf16"
    assert logged(tmp_path) != logged(pretrained.parent)
    assert logged(tmp_path) == pytest.approx(logged(pretrained.parent), abs=0.03)


def test_a_checkpoint_with_a_renamed_key_is_refused(tmp_path, shards, monkeypatch):
    interrupted(monkeypatch, shards, tmp_path, at_step=6)
    path = tmp_path / "checkpoints" / "step-000000004.safetensors"
    tensors = load_file(path)
    tensors["model/decoder.offset"] = tensors.pop("model/decoder.bias")
    save_file(tensors, path)
    with pytest.raises(
        InputError, match=r"missing: model/decoder.bias; unexpected: model/decoder.offset"
    ):
        pretrain(shards, tmp_path)


def test_another_recipe_or_other_data_on_the_same_out_is_refused(
    tmp_path, cohort, shards, pretrained
):
    run = shutil.copytree(pretrained.parent, tmp_path / "run")
    before = files(run)
    with pytest.raises(InputError, match=r"train.lr was 0.001 and is now 0.01"):
        pretrain(shards, run, train__lr=0.01)
    omni_fm.shard(cohort, tmp_path / "other", modality="scalp")
    with pytest.raises(InputError, match="the data differ"):
        pretrain(tmp_path / "other", run)
    assert pretrain(shards, run, train__log_every=2) == json.loads(before["results.json"])
    assert files(run) == before


def test_a_runs_own_recipe_repeats_it_and_another_seed_does_not(tmp_path, shards, pretrained):
    for seed in (0, 1):
        recipe = pretrained.parent / "recipe.yaml"
        omni_fm.pretrain(recipe, shards, tmp_path / f"{seed}", overrides={"seed": seed})
    assert weights(tmp_path / "0") == weights(pretrained.parent) != weights(tmp_path / "1")


def test_pretraining_reads_no_test_or_validation_subject(tmp_path, shards, monkeypatch):
    step, trained = backend.Backend.step, []
    monkeypatch.setattr(
        backend.Backend, "step", lambda *a: trained.append(a[1].signals) or step(*a)
    )
    parts = pretrain(shards, tmp_path, train__batch_size=100, data__validation=0.3)["split"][
        "parts"
    ]
    opened = omni_fm.open_shards(shards)
    owner = dict(zip(map(bytes, opened.read(slice(None))), opened.index["subject"], strict=True))
    trained_subjects = {f"cohort/{owner[bytes(window.numpy())]}" for window in torch.cat(trained)}
    assert [len(parts[part]["subjects"]) for part in ("train", "validation", "test")] == [4, 2, 3]
    assert trained_subjects == set(parts["train"]["subjects"])
    assert parts["test"]["subjects"] == [
        "cohort/sub-ieeg03",
        "cohort/sub-scalp03",
        "cohort/sub-scalp06",
    ]


def test_a_run_that_diverges_stops_and_saves_no_model(tmp_path, shards):
    with pytest.raises(InputError, match=r"lower train\.lr"):
        pretrain(shards, tmp_path, train__lr=1e30)
    assert not (tmp_path / "model").exists()


@pytest.mark.slow
def test_wrong_input_on_several_ranks_is_one_message(tmp_path, shards):
    command = [sys.executable, "-m", "omni_fm", "pretrain", "epint-tiny", "--shards", shards]
    command += ["--out", tmp_path / "P", "--nproc", "2", *pairs(SMALL), "model.patch=250"]
    process = subprocess.run(command, capture_output=True, text=True)
    assert (process.returncode, len(process.stderr.splitlines())) == (2, 1)
    assert "multiple of 250 samples" in process.stderr


def test_a_windows_draws_follow_its_seed_and_have_the_right_distribution():
    from scipy import stats

    batch = Batch(torch.zeros(64, 1, 1), torch.ones(64), torch.arange(64) << 32)
    uniform, normal = batch.uniform("a", 500), batch.normal("b", 500)
    assert torch.equal(batch.part(1, 2).uniform("a", 500), uniform[32:])
    assert stats.kstest(uniform.flatten(), "uniform").pvalue > 0.01
    assert stats.kstest(normal.flatten(), "norm").pvalue > 0.01
    between = np.corrcoef(torch.cat([uniform, normal])) - np.eye(128)
    assert np.abs(between).max() < 0.2


def test_the_step_equals_torchs_own_clipping_and_adamw():
    def made():
        torch.manual_seed(0)
        options = EpiNTOptions(width=16, layers=1, heads=2, patch=16, dropout=0)
        return MaskedVQ(MaskedVQOptions(), EpiNT(options, WindowShape(1, 64, 256)))

    ours, theirs = made(), made()
    train = Train(batch_size=8, precision="fp32", clip=0.3, weight_decay=0.5)
    engine = TorchBackend(ours, train, Ranks(0, 1, torch.device("cpu")))
    groups = [
        {
            "params": [p for p in theirs.parameters() if (p.ndim > 1) == decayed],
            "weight_decay": 0.5 if decayed else 0.0,
        }
        for decayed in (True, False)
    ]
    optimizer = torch.optim.AdamW(groups, lr=0.01)
    for _ in range(5):
        batch = Batch(torch.randn(8, 1, 64), torch.ones(8), torch.arange(8) << 32)
        expected = theirs(batch).value
        expected.backward()
        assert torch.nn.utils.clip_grad_norm_(theirs.parameters(), 0.3) > 0.3
        optimizer.step()
        optimizer.zero_grad()
        torch.testing.assert_close(engine.step(batch, 0.01)["loss"], expected)
    torch.testing.assert_close(ours.decoder.weight, theirs.decoder.weight)


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_a_step_never_reads_a_value_back_to_the_host(tmp_path, shards, monkeypatch, precision):
    """On a GPU each of these operators would wait for the device."""
    used, step = set(), backend.Backend.step

    class Listing(TorchDispatchMode):
        def __torch_dispatch__(self, operator, _, arguments=(), options=None):
            used.add(operator.overloadpacket.__name__)
            return operator(*arguments, **(options or {}))

    def watched(*arguments):
        with Listing():
            return step(*arguments)

    monkeypatch.setattr(backend.Backend, "step", watched)
    pretrain(shards, tmp_path, train__steps=2, train__precision=precision)
    assert "_fused_adamw_" in used
    assert not used & {
        "_local_scalar_dense",
        "nonzero",
        "masked_select",
        "is_nonzero",
        "equal",
        "_unique2",
    }


def test_fp16_lowers_its_scale_until_the_gradients_fit(tmp_path, shards, monkeypatch):
    monkeypatch.setattr("omni_fm.training.guard._INITIAL_SCALE", 2.0**24)
    results = pretrain(shards, tmp_path, train__steps=20, train__precision="fp16")
    scale, _, _, skipped = Checkpoints(tmp_path / "checkpoints").latest().tensors["guard"].tolist()
    assert (scale, 0 < skipped < 12) == (2 ** (24 - skipped), True)
    assert results["loss"] < logged(tmp_path)[1]


def test_recomputing_activations_runs_layers_twice_and_changes_nothing(
    tmp_path, shards, monkeypatch
):
    calls, attend = [], encoder.attend
    monkeypatch.setattr(
        encoder, "attend", lambda q, k, v: calls.append(q.requires_grad) or attend(q, k, v)
    )
    for on in (False, True):
        pretrain(shards, tmp_path / f"{on}", model__dropout=0.2, train__activation_checkpointing=on)
    assert weights(tmp_path / "True") == weights(tmp_path / "False")
    assert sum(calls) == 8 * 2 * (1 + 2)  # steps × layers × passes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::torch")
def test_compiled_layers_follow_the_same_curve(tmp_path, shards, pretrained, monkeypatch):
    graphs = []

    def backend(graph, inputs):  # traces as usual, but generates no code, which takes a minute
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend, fullgraph=True))
    pretrain(shards, tmp_path, train__compile=True)
    assert graphs
    assert logged(tmp_path) == pytest.approx(logged(pretrained.parent), abs=1e-4)
    assert omni_fm.load_model(tmp_path)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tensorboard_gets_each_step_once_also_after_a_resume(tmp_path, shards, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    interrupted(monkeypatch, shards, tmp_path, at_step=7, train__tensorboard=True)
    pretrain(shards, tmp_path, train__tensorboard=True)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("train/loss")] == list(range(1, 9))
    losses = [event.value for event in events.Scalars("validation/loss")]
    assert losses == pytest.approx(list(logged(tmp_path, "validation.jsonl").values()))
