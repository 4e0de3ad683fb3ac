"""The training loop. Every kind of training hands it an objective and batches."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Objective
from omni_fm.extension.teacher import follow_student, teachers_of
from omni_fm.logs import METRICS, VALIDATION
from omni_fm.progress import progress
from omni_fm.recipes.schemas import Train
from omni_fm.training import stopping
from omni_fm.training.backend import Backend, learning_rate, state_layout
from omni_fm.training.batches import prefetched, step_seed
from omni_fm.training.checkpoints import Checkpoints
from omni_fm.training.ddp import TorchBackend
from omni_fm.training.ranks import Ranks
from omni_fm.training.recorder import Recorder
from omni_fm.training.speedups import speedups
from omni_fm.training.validation import mean_loss
from omni_fm.training.zero import DeepSpeedBackend

log = logging.getLogger(__name__)

FAILURES_THAT_STOP = 20


@dataclass
class Loop:
    """``batches`` takes the number of steps already done. ``validation`` is this rank's share.

    An adapter may train several times in one run. Each ``stage`` then has its own checkpoints,
    and its steps are logged after those of the stage before. With ``patience``, training ends
    once that many validations in a row were no better than the best.
    """

    objective: Objective
    batches: Callable[[int], Iterator[Batch]]
    validation: Callable[[], Iterator[Batch]] | None
    train: Train
    seed: int
    ranks: Ranks
    out: Path
    stage: int = 0
    patience: int | None = None

    def __post_init__(self) -> None:
        folder = self.out / "checkpoints"
        self.checkpoints = Checkpoints(folder / f"stage-{self.stage}" if self.stage else folder)
        self.steps_before = self.stage * self.train.steps
        self.skipped_steps = 0
        self.recorder: Recorder | None = None

    def run(self) -> None:
        """Train to the last step, from the last checkpoint if there is one."""
        train, ranks = self.train, self.ranks
        with ExitStack() as stack:
            asked_to_stop = stack.enter_context(stopping.listening())
            start = self._start(stack)
            update = stack.enter_context(progress("training", train.steps, "steps", start))
            batches = prefetched(self.batches(start), ranks.device)
            for step, batch in zip(range(start + 1, self.last_step + 1), batches, strict=False):
                torch.manual_seed(step_seed(self.seed, self.steps_before + step, ranks.rank))
                shares = self.backend.step(batch, learning_rate(train, step))
                last = step == train.steps
                if last or step % train.log_every == 0:
                    self._log(step, shares)
                if self.validation and (last or step % train.validate_every == 0):
                    self._validate(step, self.validation())
                    last |= self._out_of_patience(step)
                signalled = ranks.largest(asked_to_stop())
                if last or signalled or step % train.checkpoint_every == 0:
                    self._checkpoint(step)
                if signalled:
                    self._stop(step, signalled)
                update(step, self.note)
                if last and step < train.steps:
                    log.info("Stopped after step %d, as validation no longer improves.", step)
                    break
        self.objective.to(ranks.device).eval()
        ranks.barrier()

    def restore_best(self) -> int | None:
        """Go back to the weights with the lowest validation loss, and return their step."""
        best = self.checkpoints.best(self.objective.state_dict())
        if best:
            self.objective.load_state_dict(best.tensors)
        return best.about["step"] if best else None

    def notes(self) -> list[str]:
        skipped = f"{self.skipped_steps:,} of {self.train.steps:,} steps"
        return [f"{skipped} were skipped, as they were not finite."] if self.skipped_steps else []

    def _out_of_patience(self, step: int) -> bool:
        every = self.train.validate_every
        waited = (step - self.best_step) // every
        return bool(self.validation and self.patience and waited >= self.patience)

    def _start(self, stack: ExitStack) -> int:
        train, ranks = self.train, self.ranks
        if train.batch_size < ranks.size * train.accumulation:
            raise InputError(
                f"train.batch_size is {train.batch_size}, which is too few windows for "
                f"{ranks.size} rank(s) and train.accumulation={train.accumulation}. Raise it."
            )
        checkpoint = self.checkpoints.latest(state_layout(self.objective))
        best = self.checkpoints.best(self.objective.state_dict())
        self.best_loss = best.about["validation_loss"] if best else math.inf
        self.best_step = best.about["step"] if best else 0
        start = int(checkpoint.about["step"]) if checkpoint else 0
        self.last_step = start if self._out_of_patience(start) else train.steps
        if len(set(ranks.gather(start))) > 1:
            raise InputError(
                f"The ranks see different files in {self.out}. Give --out a shared folder."
            )
        if checkpoint:
            keys = self.objective.state_dict()
            self.objective.load_state_dict({k: checkpoint.tensors[f"model/{k}"] for k in keys})
            self.skipped_steps = int(checkpoint.tensors["guard"][-1])
            log.info("Resuming after step %d.", start)
        else:  # the student may have loaded weights since its teacher was built
            for teacher in teachers_of(self.objective):
                follow_student(teacher, decay=0.0)
        # A finished stage leaves the log alone, since later stages follow it there.
        if ranks.is_first and (start < self.last_step or not checkpoint):
            recorder = Recorder(self.out, self.steps_before + start, train.tensorboard)
            self.recorder = stack.enter_context(closing(recorder))
        if start < self.last_step:
            kind = DeepSpeedBackend if train.uses_deepspeed else TorchBackend
            self.backend: Backend = kind(self.objective, train, ranks)
            stack.enter_context(speedups(self.backend.working, train, ranks.device))
            if checkpoint:
                self.backend.restore(checkpoint.tensors)
        self.note, self.timed_from = "", (start, time.perf_counter())
        return start

    def _log(self, step: int, shares: dict[str, Tensor]) -> None:
        means = {name: float(value) for name, value in self.backend.means(shares).items()}
        (since, then), self.timed_from = self.timed_from, (step, time.perf_counter())
        rate = (step - since) * self.train.batch_size / (self.timed_from[1] - then)
        self._record(
            METRICS,
            step,
            means | {"lr": learning_rate(self.train, step), "windows_per_second": rate},
        )
        self.note = f"loss {means['loss']:.3f}"
        self._check_failures(step)

    def _check_failures(self, step: int) -> None:
        """This reads from the device, so it runs only where the host waits for it anyway."""
        guard = self.backend.guard
        if guard.failures_in_a_row >= min(FAILURES_THAT_STOP, math.ceil(self.train.steps / 2)):
            raise InputError(
                f"Training diverged: the {guard.failures_in_a_row} steps up to step {step} had a "
                "loss or a gradient that is not finite. The checkpoints are kept. Start again on "
                "a new --out, with a lower train.lr or with train.precision=fp32."
            )
        if guard.skipped_steps > self.skipped_steps and not guard.scaled:
            count = guard.skipped_steps - self.skipped_steps
            log.warning("By step %d, %d step(s) were not finite, and were skipped.", step, count)
        self.skipped_steps = guard.skipped_steps

    def _validate(self, step: int, batches: Iterator[Batch]) -> None:
        self.backend.publish()
        scores = mean_loss(self.objective, batches, self.train, self.ranks)
        del scores["histograms"]
        self._record(VALIDATION, step, scores)
        if scores["loss"] < self.best_loss:
            self.best_loss, self.best_step = scores["loss"], step
            if self.ranks.is_first:
                self.checkpoints.save_best(step, scores["loss"], self.objective.state_dict())
        if self.backend.working is not self.objective:
            self.objective.cpu()  # gives the device's memory back to ZeRO

    def _checkpoint(self, step: int) -> None:
        self._check_failures(step)
        tensors = self.backend.state()
        if self.ranks.is_first:
            self.checkpoints.save(step, tensors, self.train.checkpoints_kept)

    def _stop(self, step: int, number: int) -> None:
        self.ranks.barrier()  # no rank leaves, and has the others killed, before the file is whole
        log.warning("Stopped after step %d, which is saved. Repeat the command to resume.", step)
        stopping.stop(number)

    def _record(self, name: str, step: int, values: dict[str, float]) -> None:
        if self.recorder:
            self.recorder.write(name, self.steps_before + step, values)
