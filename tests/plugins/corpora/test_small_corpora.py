"""Guinea-Bissau, and the corpora that need only spec keys, on generated files."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import omni_fm
from builders import code_blocks, commands_in
from omni_fm import InputError
from omni_fm.shards.people import people
from stand_in_corpora import BANANA, HEADSET, STAND_INS, guinea_bissau, headset_signal

MANUAL = Path(__file__).parents[3] / "docs" / "corpora.md"


def test_guinea_bissau_has_the_eeg_columns_and_no_date_or_remark(tmp_path, shard):
    packed = guinea_bissau(tmp_path) / "EEGs_Guinea-Bissau/signal-1.csv.gz"
    packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    table = tmp_path / "metadata_guineabissau.csv"
    table.write_text(table.read_text().replace("2,Control", "2.0,Control"))
    shards = shard(tmp_path, "guinea-bissau", "sfreq=128")
    assert shards.rows("subjects", "subject", "epilepsy") == [["1", 1], ["2", 0]]
    assert shards.rows("recordings", "state", "eyes") == [
        ["interictal", "closed-then-open"],
        ["healthy", "open-then-closed"],
    ]
    assert shards.channels["channel"].tolist() == HEADSET * 2
    expected = headset_signal(2)[:, : 12 * 128]
    np.testing.assert_allclose(shards.read(np.arange(14, 28)), expected, atol=0.01)
    stored = shards.subjects.to_csv() + shards.recordings.drop(columns="sketch").to_csv()
    assert "cousin" not in stored
    assert "02-2001" not in stored


def test_guinea_bissau_needs_no_table_and_skips_an_unknown_group(tmp_path, shard):
    table = guinea_bissau(tmp_path) / "metadata_guineabissau.csv"
    table.write_text(table.read_text().replace("Control", "Kontrolle"))
    (reason,) = shard(tmp_path, "guinea-bissau").skipped.values()
    assert "line 3: Group is 'Kontrolle'" in reason
    table.unlink()
    assert shard(tmp_path, "guinea-bissau").rows("subjects", "subject") == [["1"], ["2"]]


def test_guinea_bissau_skips_a_file_whose_names_are_shifted(tmp_path, shard):
    path = guinea_bissau(tmp_path) / "EEGs_Guinea-Bissau/signal-1.csv.gz"
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes()).removeprefix(b'"",')))
    (reason,) = shard(tmp_path, "guinea-bissau").skipped.values()
    assert "17 names for 18 columns" in reason


@pytest.fixture
def as_in_the_manual(tmp_path, monkeypatch, cli):
    """Run the manual's command for one corpus."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        STAND_INS[name](tmp_path / name)
        commands = [words for _, block in code_blocks(MANUAL) for words in commands_in(block)]
        (words,) = (words for words in commands if words[2] == f"{name}/")
        status, _, errors = cli(*words[1:])
        assert status == 0, errors
        return omni_fm.open_shards(words[words.index("--out") + 1])

    return run


def test_referential_clips_give_the_same_pairs_as_bipolar_ones(as_in_the_manual):
    shards = as_in_the_manual("chbmit-clips")
    assert shards.recordings["subject"].tolist() == ["chb12", "chb12", "chb01"]
    assert shards.channels["channel"].tolist() == BANANA * 3
    bare, against_cs2, pairs = shards.read(np.arange(6)).reshape(3, 2, 18, 1024)
    np.testing.assert_allclose(bare, pairs, atol=0.01)
    np.testing.assert_allclose(against_cs2, pairs, atol=0.01)


def test_mumtaz_has_one_person_for_a_copied_subject(as_in_the_manual):
    shards = as_in_the_manual("mumtaz")
    assert shards.recordings["subject"].tolist() == ["HS15", "HS15", "HS27", "HS30", "MDDS15"]
    assert people(shards)["person"].factorize()[0].tolist() == [0, 0, 1, 1, 2]
    assert set(shards.index["channel"]) == {"EEG Fp1-LE", "EEG Cz-LE"}


def test_folders_give_facts_of_subjects_and_of_recordings(as_in_the_manual):
    assert as_in_the_manual("adhd").subjects["group"].tolist() == ["ADHD", "Control"]
    assert as_in_the_manual("delhi").recordings["state"].tolist() == ["ictal", "preictal"]


def test_a_rule_for_plain_files_can_read_only_their_paths(tmp_path, shard):
    with pytest.raises(InputError, match="path, folder or subject"):
        shard(STAND_INS["mumtaz"](tmp_path), None, "source.subjects.group.column=foldr")
