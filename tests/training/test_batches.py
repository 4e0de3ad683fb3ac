from itertools import islice

import numpy as np
import pytest
import torch

from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training.batches import sampled_batches, sampled_validation_batches

CPU = torch.device("cpu")


class Numbered:
    def __init__(self, targets):
        self.targets = targets

    def __len__(self):
        return 100

    def read(self, positions):
        return positions.astype(np.float32).reshape(-1, 1, 1), np.ones(len(positions))


RARE = Numbered(np.array([0] * 95 + [1] * 5))


@pytest.mark.parametrize(("balanced", "share"), [(True, 0.5), (False, 0.05)])
def test_balanced_sampling_makes_classes_equally_likely(balanced, share):
    batches = list(
        islice(sampled_batches(RARE, {}, balanced, Train(), 0, Ranks(0, 1, CPU), 0), 100)
    )
    drawn, targets = (
        torch.cat([getattr(b, name) for b in batches]) for name in ("signals", "targets")
    )
    assert targets.float().mean().item() == pytest.approx(share, abs=0.02)
    assert torch.equal(drawn.flatten() >= 95, targets == 1)
    assert len(drawn.unique()) == 100


def test_a_second_stream_is_unlabelled_and_the_same_on_any_ranks_and_after_a_resume():
    def batches(rank, size, start):
        others = {"target": Numbered(None)}
        return sampled_batches(
            RARE, others, True, Train(batch_size=10), 0, Ranks(rank, size, CPU), start
        )

    whole = list(islice(batches(0, 1, 0), 5))[4]
    parts = [next(batches(rank, 3, 4)) for rank in range(3)]
    assert torch.equal(torch.cat([part.signals for part in parts]), whole.signals)
    second = whole.others["target"]
    assert torch.equal(torch.cat([part.others["target"].signals for part in parts]), second.signals)
    assert second.targets is None
    assert not torch.equal(second.seeds, whole.seeds)


def test_validation_gives_each_window_to_exactly_one_rank():
    train = Train(batch_size=21)
    shares = [
        sampled_validation_batches(RARE, False, train, 0, Ranks(rank, 3, CPU)) for rank in range(3)
    ]
    positions = torch.cat([batch.signals for share in shares for batch in share])
    assert sorted(positions.flatten().tolist()) == list(range(100))
