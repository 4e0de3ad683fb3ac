"""The montage auto-bipolar, on the electrode sets that recordings really have."""

import numpy as np
import pytest

import omni_fm
from builders import noise, sharded, trace, write_edf
from omni_fm.signals.electrode_distances import degrees_between

TEN_TWENTY = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 Fz Cz Pz"


def shard(folder, names, montage="auto-bipolar", modality="scalp"):
    names = names.split()
    signals = noise(12, channels=len(names))
    path = write_edf(folder / montage / "a.edf", signals, names)
    return sharded(path, montage=montage, modality=modality), signals


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        ("C3 C4 Cz P3 P4 T3 T4 T5", "T7-P7 C3-P3 C4-P4 CZ-C3 T8-C4"),
        ("C3-A2 C4-A1 O1-A2", "C3-A2 O1-A2 C4-A1"),
        ("F7-F3 F3-Fz Fz-F4", "F7-F3 F3-FZ FZ-F4"),
        ("F7-Fp1 T3-F7", "F7-FP1 T7-F7"),
        ("C3-A1 P3-A1 Cz-A1", "C3-P3 CZ-C3"),
        ("C3 C4 A1 A2", "C3-C4"),
        ("Cz", "Cz"),
        ("left right", "left right"),
    ],
)
def test_every_electrode_gets_a_pair_if_it_can(tmp_path, names, pairs):
    shards, _ = shard(tmp_path, names)
    assert set(shards.index["channel"]) == set(pairs.split())


def test_a_whole_cap_gives_just_the_double_banana(tmp_path):
    names = f"{TEN_TWENTY} FC1 FC2 A1"
    automatic, banana = (shard(tmp_path, names, m)[0] for m in ("auto-bipolar", "double-banana"))
    assert automatic.index["channel"].tolist() == banana.index["channel"].tolist()


def test_a_new_pair_is_the_difference_of_its_electrodes(tmp_path):
    shards, signals = shard(tmp_path, "C3 P3 Cz")
    np.testing.assert_allclose(trace(shards, "CZ-C3"), signals[2] - signals[0], atol=0.02)


def test_intracranial_contacts_are_paired_along_their_electrode(tmp_path):
    shards, _ = shard(tmp_path, "C3 C4 C5", modality="ieeg")
    assert set(shards.index["channel"]) == {"C3-C4", "C4-C5"}


@pytest.mark.parametrize(
    ("site", "other", "degrees"),
    [("CZ", "T7", 90), ("FZ", "PZ", 90), ("FP1", "FP2", 36), ("F7", "P7", 72), ("C3", "C4", 90)],
)
def test_sites_lie_where_the_ten_twenty_system_puts_them(site, other, degrees):
    assert degrees_between(site, other) == pytest.approx(degrees)


@pytest.mark.parametrize(
    ("names", "modality", "left_out"),
    [
        ("C3 P3 A1 foo bar", "scalp", "foo, bar"),
        ("LA1 LA2 RH7", "ieeg", "RH7"),
        ("C3 P3 A1", "scalp", None),
        (f"{TEN_TWENTY} FC1", "scalp", None),
    ],
)
def test_a_channel_that_gets_no_pair_is_named(tmp_path, names, modality, left_out):
    path = write_edf(tmp_path / "a.edf", noise(12, channels=len(names.split())), names.split())
    keys = {"montage": "auto-bipolar", "modality": modality}
    summary = str(omni_fm.shard(path, tmp_path / "S", overrides=keys))
    assert (f"{left_out}: left out" in summary) if left_out else ("left out, as" not in summary)
