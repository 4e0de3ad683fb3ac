"""Kills, signals, dead ranks, damaged files and full disks lose nothing that was saved."""

import os
import random
import resource
import signal
import time

import psutil
import pytest

import jobs
import omni_fm
from builders import files, logged
from forked_python import ForkedPython
from jobs import TWENTY, finish, pretraining, run_one, start, steps_logged, wait_until
from omni_fm import InputError
from omni_fm.training.backend import Backend

pytestmark = pytest.mark.usefixtures("no_run_pages")

ENDLESS = TWENTY | {"train.steps": 10**6, "train.checkpoint_every": 10**6}
# Each save stays half written for a while, so that a kill can be aimed at it.
SLOW_SAVES = """
import pathlib, time
def write_bytes(path, content):
    with path.open("wb") as file:
        file.write(content[:999]); file.flush(); time.sleep(0.03); file.write(content[999:])
pathlib.Path.write_bytes = write_bytes
import omni_fm.__main__
"""


def weights(run):
    return (run / "model/model.safetensors").read_bytes()


def saved_steps(run):
    return sorted(int(path.stem[5:]) for path in run.glob("checkpoints/step-*.safetensors"))


def ranks_of(process):
    children = psutil.Process(process.pid).children()
    return sorted(children, key=lambda child: child.environ()["RANK"])


@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_bit_identical(tmp_path, shards):
    overrides = TWENTY | {"train.steps": 120, "model.dropout": 0.2, "train.checkpoint_every": 5}
    omni_fm.pretrain("epint-tiny", shards, tmp_path / "whole", overrides=overrides)
    out, chance, half_written = tmp_path / "killed", random.Random(0), 0
    for attempt in range(4):
        process = ForkedPython("-c", SLOW_SAVES, *pretraining(shards, out, overrides=overrides))
        target = steps_logged(out) + chance.randint(3, 15)
        wait_until(lambda: steps_logged(out) >= target, process)  # noqa: B023
        if attempt % 2:
            wait_until(lambda: any(out.glob("checkpoints/.step-*")), process)
        else:
            time.sleep(chance.uniform(0, 0.05))
        process.kill()
        finish(process, -signal.SIGKILL)
        half_written += any(out.glob("checkpoints/.step-*"))
    omni_fm.pretrain("epint-tiny", shards, out, overrides=overrides)
    assert half_written
    assert weights(out) == weights(tmp_path / "whole")
    assert (logged(out), steps_logged(out)) == (logged(tmp_path / "whole"), 120)
    names = sorted(path.name for path in (out / "checkpoints").iterdir())
    assert (len(names), names[0], saved_steps(out)) == (4, "best.safetensors", [110, 115, 120])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_saves_the_step_at_hand_and_stops(tmp_path, shards, monkeypatch, cli, number):
    step, steps, handler = Backend.step, iter(range(1, 99)), signal.getsignal(number)

    def signalled(*arguments):
        if next(steps) == 7:
            os.kill(os.getpid(), number)
        return step(*arguments)

    monkeypatch.setattr(Backend, "step", signalled)
    status, _, errors = cli(*pretraining(shards, tmp_path / "stopped"))
    assert (status, saved_steps(tmp_path / "stopped")) == (128 + number, [7])
    assert "Stopped after step 7" in errors
    assert signal.getsignal(number) == handler
    assert [cli(*pretraining(shards, tmp_path / name))[0] for name in ("stopped", "whole")] == [
        0,
        0,
    ]
    assert weights(tmp_path / "stopped") == weights(tmp_path / "whole")


@pytest.mark.slow
def test_ranks_stop_together_and_a_dead_one_ends_the_job(tmp_path, shards):
    def running():
        before = steps_logged(tmp_path)
        command = pretraining(shards, tmp_path, "--nproc", 2, overrides=ENDLESS)
        process = ForkedPython("-m", "omni_fm", *command, new_process_group=True)
        wait_until(lambda: steps_logged(tmp_path) > before + 2, process)
        return process, ranks_of(process)

    process, ranks = running()
    with pytest.raises(InputError, match="Another omni-fm process is writing"):
        omni_fm.pretrain("epint-tiny", shards, tmp_path, overrides=ENDLESS)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal sends Ctrl-C
    assert "Traceback" not in finish(process, 130)
    assert saved_steps(tmp_path) == [steps_logged(tmp_path)]

    process, ranks = running()
    ranks[1].send_signal(signal.SIGUSR1)
    assert "Stopped after step" in finish(process, 128 + signal.SIGUSR1)
    assert saved_steps(tmp_path)[-1] == steps_logged(tmp_path)

    process, ranks = running()
    ranks[1].kill()
    assert "Error: Rank 1 was ended by SIGKILL. Repeat" in finish(process, 1)
    assert not any(rank.is_running() for rank in ranks)

    process, ranks = running()
    process.kill()
    finish(process, -signal.SIGKILL)  # returns only once the ranks have closed its output too


@pytest.mark.slow
@pytest.mark.parametrize("harm", [signal.SIGKILL, signal.SIGSTOP])
def test_without_a_supervisor_a_rank_notices_that_another_is_dead_or_hangs(tmp_path, shards, harm):
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(jobs.free_port())}
    job["OMNI_FM_TIMEOUT"] = "15"
    command = pretraining(shards, tmp_path, overrides=ENDLESS)
    first, second = (start("-m", "omni_fm", *command, environment=job | {"RANK": n}) for n in "01")
    try:
        wait_until(lambda: steps_logged(tmp_path), first)
        second.send_signal(harm)
        printed = finish(first, 1)
    finally:
        second.kill()
        second.communicate()
    assert "Error: Rank 0 lost contact with another rank" in printed
    assert "Traceback" not in printed


def test_a_run_of_steps_that_are_not_finite_stops_the_job(tmp_path, shards):
    overrides = TWENTY | {"train.steps": 100}
    with pytest.raises(InputError, match="the 20 steps up to step 34"):
        run_one(shards, tmp_path, overrides, spoil=range(15, 100))
    assert run_one(shards, tmp_path, overrides)["notes"][-1].startswith("16 of 100 steps")


@pytest.mark.parametrize("harm", ["cut", "flip", "empty"])
def test_a_damaged_last_checkpoint_falls_back_to_the_one_before(tmp_path, shards, caplog, harm):
    overrides = TWENTY | {"train.checkpoint_every": 5}
    run_one(shards, tmp_path / "whole", overrides)
    run_one(shards, tmp_path / "P", overrides, stop_after=12)
    path = tmp_path / "P/checkpoints/step-000000010.safetensors"
    content = bytearray(path.read_bytes())
    content[-5000] ^= 1
    path.write_bytes({"cut": content[:-100], "flip": content, "empty": b""}[harm])
    run_one(shards, tmp_path / "P", overrides)
    assert f"{path} is damaged" in caplog.text
    assert weights(tmp_path / "P") == weights(tmp_path / "whole")


def test_training_does_not_start_over_unasked_when_every_checkpoint_is_damaged(tmp_path, shards):
    run_one(shards, tmp_path, TWENTY, stop_after=12)
    (tmp_path / "checkpoints/step-000000010.safetensors").write_bytes(b"")
    with pytest.raises(InputError, match="Every checkpoint"):
        run_one(shards, tmp_path, TWENTY)
    assert steps_logged(tmp_path) == 12


def test_a_disk_that_takes_no_more_loses_nothing(tmp_path, shards, cli):
    overrides = TWENTY | {"train.checkpoints_kept": 1}
    run_one(shards, tmp_path / "whole", overrides)
    run_one(shards, tmp_path / "P", overrides, stop_after=12)
    saved = files(tmp_path / "P/checkpoints")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        status, _, errors = cli(*pretraining(shards, tmp_path / "P", overrides=overrides))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, ".safetensors: File too large" in errors) == (2, True)
    assert {p.name: p.read_bytes() for p in (tmp_path / "P/checkpoints").iterdir()} == saved
    run_one(shards, tmp_path / "P", overrides)
    assert weights(tmp_path / "P") == weights(tmp_path / "whole")
