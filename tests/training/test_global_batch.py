"""However a batch is cut, gathering gives the gradient of the plain loss of the whole batch."""

import copy

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from omni_fm.extension import Batch, BatchNeeds, Loss, Objective
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training.ddp import TorchBackend


class Contrastive(Objective):
    batch_needs = BatchNeeds(gathers=True)

    def __init__(self, last_layer):
        super().__init__()
        self.network = nn.Sequential(nn.Flatten(), nn.Linear(4, 3), last_layer)
        self.sharpness = nn.Parameter(torch.ones(()))
        self.seen = []

    def forward(self, batch):
        partners = batch.others["partner"]
        first, second = self.network(batch.signals), self.network(partners.signals)
        gathered = batch.gather(first)
        self.seen.append((first, gathered))
        logits = gathered @ partners.gather(second).T * self.sharpness
        contrastive = functional.cross_entropy(logits, batch.gather(batch.seeds))
        return Loss(contrastive + first.square().mean())


def batch_of(size):
    torch.manual_seed(size)
    rest = (torch.ones(size), torch.arange(size))
    partners = Batch(torch.randn(size, 1, 4), *rest)
    return Batch(torch.randn(size, 1, 4), *rest, others={"partner": partners})


def take_step(objective, batch, n_micro_batches):
    """Return the loss, and the gradients that the optimizer is given."""
    train = Train(batch_size=len(batch), accumulation=n_micro_batches, precision="fp32", clip=1e6)
    backend, gradients = TorchBackend(objective, train, Ranks(0, 1, torch.device("cpu"))), []
    backend.optimizer.register_step_pre_hook(
        lambda *_: gradients.extend(weight.grad.clone() for weight in objective.parameters())
    )
    return backend.step(batch, lr=0.1)["loss"], gradients


@given(st.integers(1, 5), st.integers(0, 8))
def test_micro_batches_of_any_size_give_the_plain_loss_and_gradient(n_micro_batches, more):
    batch = batch_of(n_micro_batches + more)
    objective = Contrastive(nn.Tanh())
    plain = copy.deepcopy(objective)
    first, second = plain.network(batch.signals), plain.network(batch.others["partner"].signals)
    matches = (first @ second.T * plain.sharpness).log_softmax(dim=1).diagonal()
    expected = first.square().mean() - matches.mean()
    loss, gradients = take_step(objective, batch, n_micro_batches)
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(gradients, torch.autograd.grad(expected, plain.parameters()))


def test_the_gathered_values_have_the_dropout_of_the_pass_that_is_differentiated():
    objective = Contrastive(nn.Dropout(0.5))
    take_step(objective, batch_of(12), n_micro_batches=3)
    differentiated = [seen for seen in objective.seen if seen[0].requires_grad]
    joined = torch.cat([values for values, _ in differentiated])
    assert [gathered.equal(joined) for _, gathered in differentiated] == [True] * 3


def test_batch_norm_counts_each_micro_batch_once():
    objective = Contrastive(norm := nn.BatchNorm1d(3))
    take_step(objective, batch_of(12), n_micro_batches=3)
    assert norm.num_batches_tracked == 2 * 3
