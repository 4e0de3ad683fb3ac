"""Run the training loop, which pretraining and fine-tuning share.

The caller provides an *objective* (an encoder with its loss) and batches. The loop steps, logs,
validates and saves checkpoints. Every *rank* (process) of the job runs it, and only the first rank
writes files. The *backend* (plain torch or DeepSpeed) takes each optimisation step, and its *guard*
counts the steps that are skipped because their loss or gradient is not finite.
"""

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
from omni_fm.logs import TRAINING_LOG, VALIDATION_LOG
from omni_fm.progress import progress
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training import stopping
from omni_fm.training.backend import Backend, checkpoint_layout, learning_rate
from omni_fm.training.batches import prefetch_to_device, step_seed
from omni_fm.training.checkpoints import Checkpoint, Checkpoints
from omni_fm.training.ddp import TorchBackend
from omni_fm.training.recorder import Recorder
from omni_fm.training.speedups import speedups
from omni_fm.training.validation import mean_loss
from omni_fm.training.zero import DeepSpeedBackend

log = logging.getLogger(__name__)

# Training has diverged after this many steps in a row that are not finite, or half of a short run.
MAX_FAILURES_IN_A_ROW = 20


@dataclass
class Loop:
    """Train an objective in place, and resume from the checkpoints in ``out``.

    Attributes
    ----------
    objective : Objective
        The module to train.
    batches : callable
        Takes the number of steps already done, and returns this rank's batches from there on.
    validation : callable or None
        Returns this rank's validation batches, the same at every call.
    train : Train
        The user's ``train.*`` settings, such as the number of steps and the learning rate.
    seed : int
        Seeds torch's random numbers, such as dropout.
    ranks : Ranks
        The processes that train together.
    out : Path
        The run folder, for logs and checkpoints.
    stage : int
        A fine-tuning method may train several times in one run, and this counts those stages from
        0. Each has separate checkpoints, and its steps are logged after those of the stage before.
    patience : int or None
        Stop early once this many validations in a row were no better than the best.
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
        self.step_offset = self.stage * self.train.steps  # the steps of the earlier stages
        self.skipped_steps = 0
        self.recorder: Recorder | None = None
        self.progress_note = ""

    def run(self) -> None:
        """Train to the last step, from the last checkpoint if there is one."""
        train, ranks = self.train, self.ranks
        with ExitStack() as stack:
            received_signal = stack.enter_context(stopping.catch_signals())
            start = self._set_up(stack)
            show_progress = stack.enter_context(progress("training", train.steps, "steps", start))
            batches = prefetch_to_device(self.batches(start), ranks.device)
            for step, batch in zip(range(start + 1, self.last_step + 1), batches, strict=False):
                torch.manual_seed(step_seed(self.seed, self.step_offset + step, ranks.rank))
                loss_terms = self.backend.step(batch, learning_rate(train, step))
                is_last = step == train.steps
                if is_last or step % train.log_every == 0:
                    self._log(step, loss_terms)
                if self.validation and (is_last or step % train.validate_every == 0):
                    self._validate(step, self.validation())
                    is_last = is_last or self._out_of_patience(step)
                stop_signal = ranks.largest(received_signal())  # one rank's signal stops them all
                if is_last or stop_signal or step % train.checkpoint_every == 0:
                    self._save_checkpoint(step)
                if stop_signal:
                    self._exit_for_signal(step, stop_signal)
                show_progress(step, self.progress_note)
                if is_last and step < train.steps:
                    log.info("Stopped after step %d, as validation no longer improves.", step)
                    break
        self.objective.to(ranks.device).eval()
        ranks.barrier()

    def restore_best(self) -> int | None:
        """Load the weights with the lowest validation loss, if any, and return their step."""
        best = self.checkpoints.best(self.objective.state_dict())
        if best is None:
            return None
        self.objective.load_state_dict(best.tensors)
        return best.metadata["step"]

    def notes(self) -> list[str]:
        """Return what the reader of the results should know about this training."""
        if not self.skipped_steps:
            return []
        return [
            f"{self.skipped_steps:,} of {self.train.steps:,} steps were skipped, because their "
            "loss or gradient was not finite."
        ]

    def _out_of_patience(self, step: int) -> bool:
        if not (self.validation and self.patience):
            return False
        validations_since_best = (step - self.best_step) // self.train.validate_every
        return validations_since_best >= self.patience

    def _set_up(self, stack: ExitStack) -> int:
        """Resume or begin, open the logs and build the backend. Return the steps already done."""
        train, ranks = self.train, self.ranks
        if train.batch_size < ranks.size * train.accumulation:
            raise InputError(
                f"train.batch_size is {train.batch_size}, which is too few windows for "
                f"{ranks.size} rank(s) and train.accumulation={train.accumulation}. Raise it."
            )
        checkpoint = self.checkpoints.latest(checkpoint_layout(self.objective))
        best = self.checkpoints.best(self.objective.state_dict())
        self.best_loss = best.metadata["validation_loss"] if best else math.inf
        self.best_step = best.metadata["step"] if best else 0
        start = int(checkpoint.metadata["step"]) if checkpoint else 0
        # A run that has stopped early takes no more steps when it is resumed.
        self.last_step = start if self._out_of_patience(start) else train.steps
        if len(set(ranks.gather(start))) > 1:
            raise InputError(
                f"The ranks see different files in {self.out}. Give --out a shared folder."
            )
        if checkpoint:
            self._load_weights(checkpoint)
            log.info("Resuming after step %d.", start)
        else:
            # A moving-average teacher starts as a copy of its student, which may have loaded
            # weights since the teacher was built.
            for teacher in teachers_of(self.objective):
                follow_student(teacher, decay=0.0)

        has_steps_left = start < self.last_step
        # A new Recorder deletes the log's entries after ``start``. A finished stage must not do
        # that, because those entries belong to the later stages.
        if ranks.is_first and (has_steps_left or not checkpoint):
            recorder = Recorder(self.out, self.step_offset + start, train.tensorboard)
            self.recorder = stack.enter_context(closing(recorder))
        if has_steps_left:
            backend_class = DeepSpeedBackend if train.uses_deepspeed else TorchBackend
            self.backend: Backend = backend_class(self.objective, train, ranks)
            stack.enter_context(speedups(self.backend.working_objective, train, ranks.device))
            if checkpoint:
                self.backend.restore(checkpoint.tensors)
        self.last_log_step = start
        self.last_log_time = time.perf_counter()
        return start

    def _load_weights(self, checkpoint: Checkpoint) -> None:
        weights = {key: checkpoint.tensors[f"model/{key}"] for key in self.objective.state_dict()}
        self.objective.load_state_dict(weights)
        # This count is the last value of the guard's state. It is read from the checkpoint, because
        # a run that has already finished builds no guard.
        self.skipped_steps = int(checkpoint.tensors["guard"][-1])

    def _log(self, step: int, loss_terms: dict[str, Tensor]) -> None:
        means = self.backend.global_means(loss_terms)
        metrics = {name: float(value) for name, value in means.items()}
        now = time.perf_counter()
        n_windows = (step - self.last_log_step) * self.train.batch_size
        metrics["lr"] = learning_rate(self.train, step)
        metrics["windows_per_second"] = n_windows / (now - self.last_log_time)
        self.last_log_step = step
        self.last_log_time = now
        self._record(TRAINING_LOG, step, metrics)
        self.progress_note = f"loss {metrics['loss']:.3f}"
        self._check_divergence(step)

    def _check_divergence(self, step: int) -> None:
        # This waits for the GPU, so it runs only in logging and saving, which wait anyway.
        guard = self.backend.guard
        if guard.failures_in_a_row >= min(MAX_FAILURES_IN_A_ROW, math.ceil(self.train.steps / 2)):
            raise InputError(
                f"Training diverged: the {guard.failures_in_a_row} steps up to step {step} had a "
                "loss or a gradient that is not finite. The checkpoints are kept. Start again on "
                "a new --out, with a lower train.lr or with train.precision=fp32."
            )
        newly_skipped = guard.skipped_steps - self.skipped_steps
        if newly_skipped > 0 and not guard.scales_loss:  # in fp16, some skips are normal
            log.warning(
                "By step %d, %d step(s) had a loss or a gradient that is not finite, and were "
                "skipped.",
                step,
                newly_skipped,
            )
        self.skipped_steps = guard.skipped_steps

    def _validate(self, step: int, batches: Iterator[Batch]) -> None:
        self.backend.sync_objective()
        scores = mean_loss(self.objective, batches, self.train, self.ranks)
        del scores["histograms"]
        self._record(VALIDATION_LOG, step, scores)
        if scores["loss"] < self.best_loss:
            self.best_loss = scores["loss"]
            self.best_step = step
            if self.ranks.is_first:
                self.checkpoints.save_best(step, scores["loss"], self.objective.state_dict())
        if self.backend.working_objective is not self.objective:
            self.objective.cpu()  # DeepSpeed trains a copy, which needs the device's memory back

    def _save_checkpoint(self, step: int) -> None:
        self._check_divergence(step)
        tensors = self.backend.checkpoint_tensors()
        if self.ranks.is_first:
            self.checkpoints.save(step, tensors, self.train.checkpoints_kept)

    def _exit_for_signal(self, step: int, signal_number: int) -> None:
        # Once one rank exits, the launcher kills the others. So all wait for the checkpoint.
        self.ranks.barrier()
        log.warning("Stopped after step %d, which is saved. Repeat the command to resume.", step)
        stopping.exit_for_signal(signal_number)

    def _record(self, log_name: str, step: int, values: dict[str, float]) -> None:
        if self.recorder:
            self.recorder.write(log_name, self.step_offset + step, values)
