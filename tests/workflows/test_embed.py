import numpy as np

import omni_fm
from builders import noise, write_edf


def test_recordings_and_their_shards_give_the_same_embeddings(
    tmp_path, cohort, shards, pretrained, cli
):
    for name, given in (("raw", cohort), ("sharded", shards)):
        assert cli("embed", pretrained, given, "--out", tmp_path / f"{name}.npz")[0] == 0
    opened = omni_fm.open_shards(shards)
    with np.load(tmp_path / "raw.npz") as raw, np.load(tmp_path / "sharded.npz") as sharded:
        np.testing.assert_allclose(raw["embeddings"], sharded["embeddings"], atol=1e-3)
        for column in opened.index:
            assert list(raw[column]) == list(sharded[column]) == list(opened.index[column])
        direct = omni_fm.load_model(pretrained).embed(opened.read([700]), sfreq=256)
        np.testing.assert_allclose(sharded["embeddings"][[700]], direct, atol=1e-5)


def test_a_bad_recording_is_listed_and_the_rest_are_embedded(tmp_path, pretrained, cli):
    write_edf(tmp_path / "in" / "good.edf", noise(24))
    write_edf(tmp_path / "in" / "short.edf", noise(2))
    status, out, errors = cli(
        "embed", pretrained, tmp_path / "in", "--out", tmp_path / "e.npz", "stride=6"
    )
    assert (
        status,
        "Wrote 9 embeddings of 16" in out,
        "short: The recording lasts 2 s" in errors,
    ) == (
        3,
        True,
        True,
    )
