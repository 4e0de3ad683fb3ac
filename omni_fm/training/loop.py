"""The training loop. Every kind of training hands it an objective and batches."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Objective
from omni_fm.logs import METRICS, VALIDATION, append_line, cut_after
from omni_fm.models.weights import load_strictly
from omni_fm.progress import progress
from omni_fm.recipes.schemas import Train
from omni_fm.training.backend import Backend, learning_rate
from omni_fm.training.batches import prefetched, step_seed
from omni_fm.training.checkpoints import Checkpoints
from omni_fm.training.ranks import Ranks

log = logging.getLogger(__name__)


@dataclass
class Loop:
    """``batches`` takes the number of steps already done. ``validation`` is this rank's share.

    An adapter may train several times in one run. Each ``stage`` then has its own checkpoints,
    and its steps are logged after those of the stage before.
    """

    objective: Objective
    batches: Callable[[int], Iterator[Batch]]
    validation: Callable[[], Iterator[Batch]] | None
    train: Train
    seed: int
    ranks: Ranks
    out: Path
    stage: int = 0

    def __post_init__(self) -> None:
        self.backend = Backend(self.objective, self.train, self.ranks)
        folder = self.out / "checkpoints"
        self.checkpoints = Checkpoints(folder / f"stage-{self.stage}" if self.stage else folder)
        self.steps_before = self.stage * self.train.steps
        best = self.checkpoints.best()
        self.best_loss = best.about["validation_loss"] if best else math.inf

    def run(self) -> None:
        train, start = self.train, self._resume()
        batches = prefetched(self.batches(start), self.ranks.device)
        note, since, timed_from = "", time.perf_counter(), start
        with progress("training", train.steps, "steps", start) as update:
            for step, batch in zip(range(start + 1, train.steps + 1), batches, strict=False):
                torch.manual_seed(step_seed(self.seed, self.steps_before + step, self.ranks.rank))
                self.objective.train()
                lr = learning_rate(train, step)
                shares = self.backend.step(batch, lr)
                last = step == train.steps
                if last or step % train.log_every == 0:
                    means = self._means(step, shares)
                    rate = (step - timed_from) * train.batch_size / (time.perf_counter() - since)
                    self._log(METRICS, step, means | {"lr": lr, "windows_per_second": rate})
                    note, since, timed_from = f"loss {means['loss']:.3f}", time.perf_counter(), step
                if self.validation and (last or step % train.validate_every == 0):
                    self._validate(step, self.validation())
                if last or step % train.checkpoint_every == 0:
                    self._checkpoint(step)
                update(step, note)
        self.objective.eval()
        self.ranks.barrier()

    def restore_best(self) -> int | None:
        """Go back to the weights with the lowest validation loss, and return their step."""
        best = self.checkpoints.best()
        if best:
            load_strictly(self.objective, best.tensors, best.path)
        return best.about["step"] if best else None

    def evaluate(self, batches: Iterator[Batch]) -> dict[str, Any]:
        """Return the mean ``loss``, the other scalars and the summed ``histograms``."""
        self.backend.share_buffers()
        self.objective.eval()
        windows = 0
        sums: dict[str, Tensor] = {}
        counts: dict[str, Tensor] = {}
        with torch.no_grad(), self.backend.autocast():
            for batch in prefetched(batches, self.ranks.device):
                loss = self.objective(batch)
                windows += len(batch)
                for name, value in ({"loss": loss.value} | loss.scalars).items():
                    sums[name] = sums.get(name, 0) + value.double() * len(batch)
                for name, value in loss.histograms.items():
                    counts[name] = counts.get(name, 0) + value
        # A rank may have had no batch, and then knows neither the names nor the shapes.
        own = [{name: value.cpu() for name, value in found.items()} for found in (sums, counts)]
        shares = [share for share in self.ranks.gather((windows, own[0], own[1])) if share[0]]
        windows = sum(share[0] for share in shares)
        means = {n: float(sum(s[1][n] for s in shares)) / windows for n in shares[0][1]}
        histograms = {
            n: torch.stack([s[2][n] for s in shares]).sum(0).tolist() for n in shares[0][2]
        }
        return means | {"windows": windows, "histograms": histograms}

    def _resume(self) -> int:
        checkpoint = self.checkpoints.latest()
        start = checkpoint.about["step"] if checkpoint else 0
        if checkpoint:
            self.backend.restore(checkpoint.tensors, checkpoint.path)
            log.info("Resuming after step %d.", start)
        if self.ranks.is_first and (start < self.train.steps or not checkpoint):
            for name in (METRICS, VALIDATION):
                cut_after(self.out / name, self.steps_before + start)
        self.ranks.barrier()
        return int(start)

    def _means(self, step: int, shares: dict[str, Tensor]) -> dict[str, float]:
        means = self.ranks.sum(torch.stack(list(shares.values()))).tolist()
        if not math.isfinite(means[0]):
            raise _diverged(step)
        return dict(zip(shares, means, strict=True))

    def _validate(self, step: int, batches: Iterator[Batch]) -> None:
        scores = self.evaluate(batches)
        del scores["histograms"]
        self._log(VALIDATION, step, scores)
        if scores["loss"] < self.best_loss:
            self.best_loss = scores["loss"]
            if self.ranks.is_first:
                self.checkpoints.save_best(step, scores["loss"], self.objective.state_dict())

    def _checkpoint(self, step: int) -> None:
        self.backend.share_buffers()
        if not all(parameter.isfinite().all() for parameter in self.objective.parameters()):
            raise _diverged(step)
        if self.ranks.is_first:
            self.checkpoints.save(step, self.backend.state())

    def _log(self, name: str, step: int, values: dict[str, Any]) -> None:
        if self.ranks.is_first:
            append_line(self.out / name, {"step": self.steps_before + step} | values)


def _diverged(step: int) -> InputError:
    return InputError(
        f"Training diverged: by step {step} the loss or the weights are not finite. The earlier "
        "checkpoints are kept. Start again on a new --out, with a lower train.lr or with "
        "train.precision=fp32."
    )
