"""Writes what a run logs: its JSON lines, and TensorBoard's events if they are asked for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import missing_extra
from omni_fm.logs import METRICS, VALIDATION, append_line, cut_after

_SECTIONS = {METRICS: "train", VALIDATION: "validation"}


class Recorder:
    """Carries on after ``step``, and forgets what was logged beyond it."""

    def __init__(self, out: Path, step: int, tensorboard: bool) -> None:
        self._out = out
        self._board: Any = None
        if tensorboard:
            try:
                from torch.utils.tensorboard import SummaryWriter
            except ImportError as error:
                raise missing_extra("train.tensorboard", "tensorboard", error) from None
            self._board = SummaryWriter(str(out / "tensorboard"), purge_step=step + 1)
        for name in _SECTIONS:
            cut_after(out / name, step)

    def write(self, name: str, step: int, values: Mapping[str, float]) -> None:
        append_line(self._out / name, {"step": step, **values})
        for key, value in values.items() if self._board else ():
            self._board.add_scalar(f"{_SECTIONS[name]}/{key}", value, step)

    def close(self) -> None:
        if self._board:
            self._board.close()
