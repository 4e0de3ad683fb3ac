"""Keep a teacher network whose weights are an exponential moving average of a student's.

An objective creates the ``MovingAverage``. The training loop finds it with ``teachers_of``, and
updates it with ``follow_student``.
"""

import copy
from typing import Any, Self

import torch
from torch import nn


class MovingAverage(nn.Module):
    """A teacher: a copy of a module that follows it slowly, as in BYOL, DINO and data2vec.

    Assign the teacher to an attribute of an objective, after the student has been assigned.
    Training starts the teacher from the student's weights, updates it after every step, and saves
    it in checkpoints.

    Parameters
    ----------
    student : torch.nn.Module
        The encoder, or any other part of the objective.
    decay : float
        The share of the teacher's weights that a step keeps, from 0 to 1.

    Attributes
    ----------
    average : torch.nn.Module
        The copy. Its weights are buffers, so the optimiser does not train them.
    decay : float
        As above. It is read at every step.

    Examples
    --------
    In an objective's constructor::

        self.encoder = encoder
        self.teacher = MovingAverage(encoder, decay=0.996)

    In its ``forward``::

        targets = self.teacher(batch.signals, batch.sfreq).tokens
    """

    def __init__(self, student: nn.Module, decay: float) -> None:
        super().__init__()
        if not 0 <= decay <= 1:
            raise ValueError(f"decay is {decay:g}, but it should be from 0 to 1.")
        self.decay = decay
        self._student = (student,)  # a tuple, so that torch does not save the student twice
        self.average = copy.deepcopy(student).eval()
        # Turn the weights into buffers. DeepSpeed's ZeRO does not divide buffers among processes,
        # and the training loop restores buffers after a step that it skips.
        for module in self.average.modules():
            weights = list(module.named_parameters(recurse=False, remove_duplicate=False))
            for name, weight in weights:
                delattr(module, name)
                module.register_buffer(name, weight.detach().clone())

    @torch.no_grad()
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Run the teacher in evaluation mode, without gradients.

        Parameters
        ----------
        *args, **kwargs
            The arguments of the student's ``forward``.

        Returns
        -------
        object
            What the student's ``forward`` returns, computed with the averaged weights.
        """
        return self.average(*args, **kwargs)

    def train(self, mode: bool = True) -> Self:
        """Keep the teacher in evaluation mode, also when its objective is set to training mode.

        Parameters
        ----------
        mode : bool
            Ignored.

        Returns
        -------
        MovingAverage
            This teacher.
        """
        return super().train(False)


def teachers_of(network: nn.Module) -> list[MovingAverage]:
    """List the teachers among a network's modules."""
    return [module for module in network.modules() if isinstance(module, MovingAverage)]


def student_of(teacher: MovingAverage) -> nn.Module:
    """Return the module that a teacher follows."""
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
