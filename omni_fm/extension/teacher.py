"""A teacher whose weights are a moving average of its student's."""

import copy
from typing import Any, Self

import torch
from torch import nn


class MovingAverage(nn.Module):
    """A copy of a module that follows it slowly, as in BYOL, DINO and data2vec.

    Keep it as an attribute of an objective, after the student. Training starts it from the
    student's weights, updates it after every step, and saves it in checkpoints. Calling it runs
    the copy in evaluation mode, without gradients.

    Parameters
    ----------
    student : torch.nn.Module
        The encoder, or any other part of the objective.
    decay : float
        The share of the teacher's weights that a step keeps, from 0 to 1.

    Examples
    --------
    >>> self.teacher = MovingAverage(encoder, decay=0.996)  # in the objective's constructor
    >>> targets = self.teacher(batch.signals, batch.sfreq).tokens  # in its forward
    """

    def __init__(self, student: nn.Module, decay: float) -> None:
        super().__init__()
        if not 0 <= decay <= 1:
            raise ValueError(f"decay is {decay:g}, but it should be from 0 to 1.")
        self.decay = decay
        self._student = (student,)  # a tuple, so that torch does not save the student twice
        self.average = copy.deepcopy(student).eval()
        # As buffers, the weights stay whole under ZeRO, and a skipped step leaves them unchanged.
        for module in self.average.modules():
            for name, weight in list(
                module.named_parameters(recurse=False, remove_duplicate=False)
            ):
                delattr(module, name)
                module.register_buffer(name, weight.detach().clone())

    @torch.no_grad()
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.average(*args, **kwargs)

    def train(self, mode: bool = True) -> Self:
        return super().train(False)


def teachers_of(network: nn.Module) -> list[MovingAverage]:
    return [module for module in network.modules() if isinstance(module, MovingAverage)]


def student_of(teacher: MovingAverage) -> nn.Module:
    return teacher._student[0]


@torch.no_grad()
def follow_student(teacher: MovingAverage, decay: float) -> None:
    """Move the teacher's weights towards the student's, and copy the student's buffers."""
    student = student_of(teacher)
    weights = dict(student.named_parameters(remove_duplicate=False))
    for name, average in teacher.average.named_buffers():  # a shared layer is listed only once
        if name in weights:
            average.lerp_(weights[name], 1 - decay)
        else:
            average.copy_(student.get_buffer(name))
