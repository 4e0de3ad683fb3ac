"""Write a run's training and validation logs, as JSON lines and optionally for TensorBoard."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import missing_extra
from omni_fm.logs import TRAINING_LOG, VALIDATION_LOG, append_line, truncate_log

# The name of each log file, and the prefix of its values in TensorBoard.
_TENSORBOARD_SECTIONS = {TRAINING_LOG: "train", VALIDATION_LOG: "validation"}


class Recorder:
    """Continue the logs in the run folder ``out`` after ``step``.

    What was logged for later steps is deleted, because a resumed run takes those steps again.
    """

    def __init__(self, out: Path, step: int, tensorboard: bool) -> None:
        self._out = out
        self._summary_writer: Any = None
        if tensorboard:
            try:
                from torch.utils.tensorboard import SummaryWriter
            except ImportError as error:
                raise missing_extra("train.tensorboard", "tensorboard", error) from None
            self._summary_writer = SummaryWriter(str(out / "tensorboard"), purge_step=step + 1)
        for log_name in _TENSORBOARD_SECTIONS:
            truncate_log(out / log_name, step)

    def write(self, log_name: str, step: int, values: Mapping[str, float]) -> None:
        """Add one step's values to a log, which is ``TRAINING_LOG`` or ``VALIDATION_LOG``."""
        append_line(self._out / log_name, {"step": step, **values})
        if self._summary_writer:
            section = _TENSORBOARD_SECTIONS[log_name]
            for key, value in values.items():
                self._summary_writer.add_scalar(f"{section}/{key}", value, step)

    def close(self) -> None:
        if self._summary_writer:
            self._summary_writer.close()
