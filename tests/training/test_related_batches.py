"""What pretraining hands an objective that asks for groups and partners."""

from dataclasses import replace
from itertools import islice

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import omni_fm
from omni_fm.extension import BatchNeeds
from omni_fm.ranks import Ranks
from omni_fm.shards.related_windows import RelatedWindows
from omni_fm.shards.shard_set import blocks_of, window_coordinates
from omni_fm.training.batches import related_batches
from related_objective import PARTNERS

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def samplers(shards):
    """One sampler for each modality, whose sampling rates differ."""
    shards = omni_fm.open_shards(shards)
    blocks = replace(
        blocks_of(shards), subject_of_recording=pd.factorize(shards.recordings["subject"])[0]
    )
    scalp, places = (
        (shards.recordings["modality"] == "scalp").to_numpy(),
        window_coordinates(shards),
    )
    needs = BatchNeeds(3, partners=PARTNERS)
    return [RelatedWindows(blocks.of_recordings(mask), places, needs) for mask in (scalp, ~scalp)]


def tensors(batch):
    streams = [batch, *batch.others.values()]
    return [getattr(stream, key) for stream in streams for key in ("signals", "sfreq", "seeds")]


@given(st.integers(1, 6), st.integers(1, 3), st.integers(1, 3), st.integers(0, 2), st.integers(0))
def test_the_global_batch_is_the_same_on_any_ranks_and_after_a_resume(
    samplers, ranks, scalp_groups, ieeg_groups, step, seed
):
    sources = list(zip(samplers, (3 * scalp_groups, 3 * ieeg_groups), strict=True))
    whole = next(islice(related_batches(sources, seed, Ranks(0, 1, CPU), 0), step, None))
    parts = [
        next(related_batches(sources, seed, Ranks(rank, ranks, CPU), step)) for rank in range(ranks)
    ]
    joined = [torch.cat(pieces) for pieces in zip(*map(tensors, parts), strict=True)]
    torch.testing.assert_close(joined, tensors(whole), atol=0, rtol=0)
    assert list(whole.others) == list(PARTNERS)


def test_no_two_windows_partners_or_steps_share_their_random_draws(samplers):
    batches = islice(related_batches([(samplers[0], 12)], 0, Ranks(0, 1, CPU), 0), 4)
    seeds = [stream.seeds for batch in batches for stream in (batch, *batch.others.values())]
    assert len(torch.cat(seeds).unique()) == 4 * 3 * 12
