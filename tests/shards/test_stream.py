from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import omni_fm
from omni_fm import InputError
from omni_fm.shards.blocks import BLOCK, Blocks
from omni_fm.shards.stream import apportion, mixed_stream, slots_of, stream


@dataclass(frozen=True)
class Numbered(Blocks):
    """Blocks in memory, whose windows hold their own row number."""

    is_remote = False

    def load(self, position, first, end):
        self.shards.append(position)
        rows = self.table["first_row"][position] + np.arange(first, end)
        scaling = np.stack([rows, np.ones(len(rows))], axis=-1)[:, None].astype(np.float32)
        return np.zeros((len(rows), 1, 2), np.int16), scaling


def numbered(sizes):
    table = np.zeros(len(sizes), BLOCK)
    table["windows"], table["channels"], table["samples"] = sizes, 1, 2
    table["first_row"] = np.cumsum(sizes) - sizes
    return Numbered([], table)


def rows(blocks, batch, seed=0, rank=0, ranks=1, start=0, epochs=1):
    batches = list(stream(blocks, batch, seed, slots_of(batch, rank, ranks), start, epochs))
    assert all(np.array_equal(part.signals[:, 0, 0], part.rows) for part in batches)
    return [part.rows.tolist() for part in batches]


SIZES = st.lists(st.integers(1, 64), min_size=1, max_size=30)


@given(SIZES, st.integers(1, 200), st.integers(0, 9))
def test_an_epoch_gives_each_window_at_most_once_and_drops_less_than_a_batch(sizes, batch, seed):
    assume(batch <= sum(sizes))
    batches = rows(numbered(sizes), batch, seed)
    streamed_rows = [row for one in batches for row in one]
    assert {len(one) for one in batches} == {batch}
    assert len(set(streamed_rows)) == len(streamed_rows) > sum(sizes) - batch
    assert set(streamed_rows) <= set(range(sum(sizes)))


@given(SIZES, st.integers(1, 200), st.integers(1, 9))
def test_global_batches_do_not_depend_on_the_number_of_ranks(sizes, batch, ranks):
    assume(ranks <= batch <= sum(sizes))
    blocks = numbered(sizes)
    parts = [rows(blocks, batch, rank=rank, ranks=ranks, epochs=2) for rank in range(ranks)]
    joined = [[row for part in step for row in part] for step in zip(*parts, strict=True)]
    assert joined == rows(blocks, batch, epochs=2)


@given(SIZES, st.integers(1, 100), st.integers(0, 60))
def test_starting_later_gives_the_rest_of_the_same_stream(sizes, batch, start):
    assume(batch <= sum(sizes))
    blocks = numbered(sizes)
    assert rows(blocks, batch, start=start, epochs=3) == rows(blocks, batch, epochs=3)[start:]


def test_each_epoch_and_each_seed_has_its_own_order():
    blocks = numbered([64] * 20)
    two = rows(blocks, 128, epochs=2)
    assert len({frozenset(batch) for batch in [*two, *rows(blocks, 128, seed=1)]}) == 30


def test_a_large_batch_draws_on_many_blocks_and_a_late_start_reads_few():
    blocks = numbered([64] * 20_000)
    batch = next(stream(blocks, 1024, 0, range(1024), 1000, 1))
    assert len(set(batch.rows // 64)) > 200
    assert len(blocks.shards) <= 2 * 4 * 64


def test_streamed_signals_are_those_of_their_rows(shards):
    opened = omni_fm.open_shards(shards)
    batches = list(opened.stream(batch_size=100, seed=3, rank=1, world_size=2, start_step=2))
    assert [batch.step for batch in batches] == [2, 3, 4, 5, 6]
    for batch in batches:
        np.testing.assert_array_equal(batch.signals, opened.read(batch.rows))
        np.testing.assert_array_equal(batch.sfreq, opened.index["sfreq"][batch.rows])
    with pytest.raises(InputError, match="cannot be drawn from 720"):
        opened.stream(batch_size=721)


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=6), st.integers(1, 2000))
def test_a_batch_is_divided_by_weight_to_within_a_window(weights, batch):
    counts = apportion(batch, weights)
    assert sum(counts) == batch
    assert np.abs(counts - batch * np.array(weights) / sum(weights)).max() < 1


@given(SIZES, st.integers(1, 9), st.integers(1, 9), st.integers(1, 6), st.integers(0, 30))
def test_a_mix_is_the_same_on_any_ranks_and_from_any_step(sizes, first, second, ranks, start):
    assume(ranks <= first + second and second <= sum(sizes))
    blocks = numbered([9, *sizes])
    sources = [(Numbered([], blocks.table[:1]), first), (Numbered([], blocks.table[1:]), second)]
    whole = next(islice(mixed_stream(sources, 0, range(first + second), 0), start, None)).rows
    parts = [
        next(mixed_stream(sources, 0, slots_of(len(whole), rank, ranks), start))
        for rank in range(ranks)
    ]
    assert np.concatenate([part.rows for part in parts]).tolist() == whole.tolist()
    assert (whole < 9).sum() == first


@given(SIZES, st.floats(0.01, 1), st.floats(0.01, 1))
def test_a_share_is_met_to_within_a_block_and_lies_within_any_larger_one(sizes, one, other):
    small, large = (numbered(sizes).share(share, seed=0) for share in sorted([one, other]))
    assert 0 <= small.windows - min(one, other) * sum(sizes) < 64
    assert set(small.table["first_row"]) <= set(large.table["first_row"])


@given(SIZES, st.integers(1, 100), st.integers(0, 9))
def test_a_cap_limits_each_subjects_windows_in_an_epoch_on_any_ranks(sizes, cap, seed):
    blocks = numbered(sizes)
    blocks.table["recording"] = np.arange(len(sizes))
    owners = np.random.default_rng(seed).integers(3, size=len(sizes))
    capped = replace(blocks, max_windows_per_subject=cap, subject_of_recording=owners)
    subjects = owners.repeat(sizes)
    taken = np.ravel(rows(capped, 1, seed))
    assert len(set(taken)) == len(taken)
    assert np.bincount(subjects[taken]).tolist() == np.bincount(subjects).clip(max=cap).tolist()
    if len(taken) > 1:
        halves = [rows(capped, 2, seed, rank, 2, start=1, epochs=2) for rank in range(2)]
        assert np.hstack(halves).tolist() == rows(capped, 2, seed, epochs=2)[1:]


def test_over_the_epochs_a_cap_reaches_every_window():
    capped = replace(
        numbered([20, 20]), max_windows_per_subject=8, subject_of_recording=np.zeros(1, int)
    )
    assert set(np.ravel(rows(capped, 8, epochs=200))) == set(range(40))
