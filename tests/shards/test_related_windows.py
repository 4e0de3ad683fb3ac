"""Groups and partners are what they claim to be, and scattered reads give the stored windows."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omni_fm
from omni_fm.extension import BatchNeeds, InputError, Partner
from omni_fm.shards.blocks import BLOCK, Blocks
from omni_fm.shards.related_windows import RelatedWindows, WindowCoordinates
from omni_fm.shards.shard_set import blocks_of, window_coordinates

RELEASED = Path(__file__).parents[1] / "released/format-1/shards"
SEEDS = st.integers(0, 2**32)


@st.composite
def indexes(draw):
    """Recordings with gaps, whose windows are stored in any order. Onsets are tenths of seconds."""
    coordinates = st.tuples(st.integers(0, 2), st.integers(0, 7))
    recordings = st.tuples(st.integers(0, 2), st.lists(coordinates, min_size=1, unique=True))
    rows = [
        (subject, number, channel, tenths)
        for number, (subject, windows) in enumerate(
            draw(st.lists(recordings, min_size=1, max_size=4))
        )
        for channel, tenths in windows
    ]
    return pd.DataFrame(rows, columns=["subject", "recording", "channel", "tenths"])


def sampler(index, needs, cap=None):
    recordings = index.groupby("recording")["subject"]
    table = np.zeros(recordings.ngroups, BLOCK)
    table["recording"], table["windows"] = np.arange(len(table)), recordings.size()
    table["first_row"] = np.cumsum(table["windows"]) - table["windows"]
    coordinates = WindowCoordinates(index["tenths"].to_numpy() * 0.1, index["channel"].to_numpy())
    return RelatedWindows(Blocks([], table, cap, recordings.first().to_numpy()), coordinates, needs)


def draw(source, size, seed=0):
    return source.draw(size, np.random.default_rng(seed), range(size))


@given(indexes(), st.integers(1, 6), st.sampled_from(["recording", "subject"]), SEEDS)
def test_a_group_has_one_owner_and_repeats_a_window_only_if_it_must(index, size, group_by, seed):
    rows, _ = draw(sampler(index, BatchNeeds(size, group_by)), 8 * size, seed)
    owners = index[group_by].to_numpy()
    for group in rows.reshape(8, size):
        assert len(set(owners[group])) == 1
        assert len(set(group)) == min(size, np.sum(owners == owners[group[0]]))


@given(
    indexes(),
    st.sampled_from(["same", "other"]),
    st.integers(0, 4),
    st.sampled_from([0, 1, 3, np.inf]),
)
def test_the_partners_drawn_are_all_that_fit_or_else_the_window_itself(index, channel, least, more):
    needs = BatchNeeds(partners={"partner": Partner(channel, least / 10, (least + more) / 10)})
    rows, partners = draw(sampler(index, needs), 300 * len(index))
    windows = list(index.itertuples())
    for window in windows:
        fitting = {
            other.Index
            for other in windows
            if other != window
            and other.recording == window.recording
            and (other.channel == window.channel) == (channel == "same")
            and least <= abs(other.tenths - window.tenths) <= least + more
        }
        assert set(partners["partner"][rows == window.Index]) == (fitting or {window.Index})


@pytest.mark.parametrize(
    ("cap", "weights"), [(None, [30, 10, 4]), (10, [10, 10, 4]), (1, [1, 1, 1])]
)
@pytest.mark.parametrize("needs", [BatchNeeds(), BatchNeeds(3), BatchNeeds(3, "subject")])
def test_a_subject_weighs_its_windows_up_to_the_cap(needs, cap, weights):
    sizes = [25, 10, 5, 4]
    index = pd.DataFrame({"subject": np.repeat([0, 1, 0, 2], sizes), "channel": 0})
    index = index.assign(recording=np.repeat(range(4), sizes), tenths=range(44))
    rows, _ = draw(sampler(index, needs, cap), 450_000)
    of_each_window = np.array(weights) / sum(weights) / [30, 10, 4]
    # The first of each group, since a member's position must not depend on the window either.
    firsts = rows[:: needs.group_size]
    shares = np.bincount(firsts) / len(firsts)
    np.testing.assert_allclose(shares, of_each_window[index["subject"]], rtol=0.1)


def test_a_shard_set_of_format_1_serves_as_it_is():
    shards = omni_fm.open_shards(RELEASED)
    blocks = replace(
        blocks_of(shards), subject_of_recording=pd.factorize(shards.recordings["subject"])[0]
    )
    needs = BatchNeeds(4, partners={"beside": Partner(), "next": Partner("same", 2, 2)})
    rows, partners = draw(RelatedWindows(blocks, window_coordinates(shards), needs), 200)
    windows, beside, following = (
        shards.index.iloc[chosen].reset_index(drop=True) for chosen in (rows, *partners.values())
    )
    assert (windows.groupby(windows.index // 4)["recording"].nunique() == 1).all()
    assert beside[["recording", "onset"]].equals(windows[["recording", "onset"]])
    assert (beside["channel"] != windows["channel"]).all()
    assert following[["recording", "channel"]].equals(windows[["recording", "channel"]])
    assert set(following["onset"] - windows["onset"]) == {-2, 2}


@given(st.lists(st.lists(st.integers(0, 10**6), max_size=40), max_size=4))
def test_scattered_reads_give_the_same_windows_before_and_after_a_blocks_check(requests):
    stored, shards = omni_fm.open_shards(RELEASED).read(slice(None)), omni_fm.open_shards(RELEASED)
    for request in requests:
        rows = np.array(request, int) % len(stored)
        np.testing.assert_array_equal(shards.read(rows), stored[rows])


@pytest.fixture
def copied(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "shards")
    return blocks_of(omni_fm.open_shards(folder)), next(folder.glob("*.tar"))


def test_a_changed_byte_is_found_when_any_window_of_its_block_is_read(copied):
    blocks, tar = copied
    content = bytearray(tar.read_bytes())
    content[blocks.table["samples_at"][1]] ^= 1
    tar.write_bytes(content)
    blocks.read(np.array([0]))
    for _ in range(2):
        with pytest.raises(InputError, match="does not match its checksum"):
            blocks.read(np.array([0, blocks.table["first_row"][2] - 1]))


@pytest.mark.parametrize(
    ("harm", "cause"),
    [(os.remove, "is missing"), (lambda tar: os.truncate(tar, 0), "is cut short")],
)
def test_a_shard_that_is_lost_after_its_check_is_named(copied, harm, cause):
    blocks, tar = copied
    blocks.read(np.array([0]))
    harm(tar)
    with pytest.raises(InputError, match=f"{tar.name} {cause}"):
        blocks.read(np.array([1]))
