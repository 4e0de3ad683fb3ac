import pytest
import torch
from torch import nn

from omni_fm.extension import MovingAverage
from omni_fm.extension.teacher import follow_student


class Student(nn.Module):
    """It has a layer that is used twice, a tied weight, an LSTM and running statistics."""

    def __init__(self):
        super().__init__()
        shared, tied = nn.Linear(3, 3), nn.Linear(3, 3)
        tied.weight = shared.weight
        self.layers = nn.Sequential(shared, nn.BatchNorm1d(3), nn.Dropout(), shared, tied)
        self.lstm = nn.LSTM(3, 3)

    def forward(self, values):
        return self.lstm(self.layers(values))[0]


def test_a_teacher_gives_the_output_of_torchs_averaged_model():
    torch.manual_seed(0)
    student, values = Student(), torch.randn(5, 3)
    teacher = MovingAverage(student, decay=0.7).train()
    averaging = torch.optim.swa_utils
    expected = averaging.AveragedModel(student, multi_avg_fn=averaging.get_ema_multi_avg_fn(0.7))
    expected.update_parameters(student)
    optimizer = torch.optim.Adam(student.parameters(), lr=0.1)
    for _ in range(3):
        student(values).sum().backward()
        optimizer.step()
        follow_student(teacher, teacher.decay)
        expected.update_parameters(student)
    torch.testing.assert_close(teacher(values), expected.eval()(values))
    assert not teacher(values.requires_grad_()).requires_grad
    assert not list(teacher.parameters())


def test_a_decay_above_one_is_refused():
    with pytest.raises(ValueError, match="from 0 to 1"):
        MovingAverage(Student(), decay=996)
