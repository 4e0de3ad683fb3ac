"""Start and watch training jobs in other processes.

As a program, this file is one rank of several runs in a row. Its argument is a JSON file with the
arguments of ``run_one`` for each run.
"""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN, pairs, without_run_pages
from forked_python import ForkedPython
from omni_fm.memory import collect_rarely

# 13 windows divide by neither 2 nor 4 ranks. The low clip makes clipping act at every step.
TWENTY = SMALL_MODEL | SMALL_TRAIN | {"train.steps": 20, "train.batch_size": 13, "train.clip": 0.5}
TWENTY |= {"train.lr": 0.01, "train.validate_every": 10, "train.checkpoint_every": 10}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def pretraining(shards, out, *more, overrides=TWENTY):
    return ["pretrain", "epint-tiny", "--shards", shards, "--out", out, *pairs(overrides), *more]


def start(*arguments, environment=None, **options):
    """Start Python with these arguments."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | (environment or {}),
        **options,
    )


def finish(process, status=0):
    """Return what a process printed. One that hangs fails the test."""
    try:
        printed = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == status, printed
    return printed


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.002)


def steps_logged(out):
    path = Path(out, "metrics.jsonl")
    return path.read_text().count("\n") if path.exists() else 0


def torchrun(*arguments, ranks=2, port=None):
    address = ["--master-addr", "127.0.0.1", "--master-port", port or free_port()]
    return start("-m", "torch.distributed.run", "--nproc-per-node", ranks, *address, *arguments)


def run_on_two_ranks(orders_file):
    """Do what ``torchrun(__file__, orders_file)`` does, with ranks that start sooner."""
    job = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    job["MASTER_PORT"] = str(free_port())
    ranks = []
    for rank in "01":
        environment = job | {"RANK": rank, "LOCAL_RANK": rank, "LOCAL_WORLD_SIZE": "2"}
        ranks.append(ForkedPython("-m", "jobs", orders_file, environment=environment))
    try:
        for process in ranks:
            finish(process)
    finally:
        ranks[1].kill()


def run_one(
    shards, out, overrides, stop_after=None, spoil=(), start_from=None, recipe="epint-tiny"
):
    """Train, perhaps stopping early, or with a NaN loss on the last rank at some steps."""
    from omni_fm.extension import Loss
    from omni_fm.training.backend import Backend
    from omni_fm_epint.objective import MaskedVQ

    step = Backend.step
    forward = MaskedVQ.forward
    steps_begun = 0
    is_last_rank = int(os.environ.get("RANK", 0)) == int(os.environ.get("WORLD_SIZE", 1)) - 1

    def counted(*arguments):
        nonlocal steps_begun
        if steps_begun == stop_after:
            raise KeyboardInterrupt
        steps_begun += 1
        return step(*arguments)

    def spoilt(self, batch):
        loss = forward(self, batch)
        if not (self.training and is_last_rank and steps_begun in spoil):
            return loss
        self.quantizer.filters.fill_(float("nan"))  # as a NaN spoils batch-norm statistics
        return Loss(loss.value + float("nan"), loss.scalars)  # whose gradient is finite

    with without_run_pages(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Backend, "step", counted)
        patch.setattr(MaskedVQ, "forward", spoilt)
        try:
            if start_from:
                return omni_fm.finetune(
                    "simulated-state", shards, out, model=start_from, overrides=overrides
                )
            return omni_fm.pretrain(recipe, shards, out, overrides=overrides)
        except KeyboardInterrupt:
            return None


if __name__ == "__main__":
    collect_rarely()
    for run_arguments in json.loads(Path(sys.argv[1]).read_text()):
        run_one(**run_arguments)
