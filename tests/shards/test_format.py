import hashlib
import io
import json
import shutil
import tarfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import omni_fm
from builders import noise, sharded, write_edf
from omni_fm import InputError
from omni_fm.shards import columns, format


@given(arrays(np.float32, (2, 2, 9), elements=st.floats(-1e6, 1e6, width=32)))
def test_a_window_is_stored_to_half_a_step_of_its_own_range(signals):
    samples, scaling = format.encode(signals)
    step = np.ptp(signals.astype(float), axis=-1, keepdims=True) / 65534
    rounding = 3e-7 * np.abs(signals).max(axis=-1, keepdims=True) + 1e-30
    assert samples.dtype == np.int16
    assert np.all(np.abs(format.decode(samples, scaling) - signals) <= step / 2 + rounding)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_stock_webdataset_reads_the_same_windows_whatever_the_names(tmp_path):
    import webdataset

    names = ["Fp1.a", "Cz / 2", "Fp2", "Fz", "O1"]
    for seed, name in enumerate(["v1.2/a b.c", "Müller/日本"]):
        write_edf(tmp_path / "in" / f"{name}.edf", noise(30, channels=5, seed=seed), names)
    shards = sharded(tmp_path / "in", window=1)
    assert set(shards.index["recording"]) == {"v1.2/a b.c", "Müller/日本"}

    paths = [f"{shards.paths[0]}/{shard['file']}" for shard in shards.manifests[0]["shards"]]
    blocks = list(webdataset.WebDataset(paths, shardshuffle=False).decode())
    assert [len(block["samples.npy"]) for block in blocks] == [64, 64, 22] * 2
    signals = [
        b["samples.npy"] * b["scaling.npy"][..., 1:] + b["scaling.npy"][..., :1] for b in blocks
    ]
    np.testing.assert_array_equal(np.concatenate(signals)[:, 0], shards.read(slice(None)))
    assert [name for b in blocks for name in b["json"]["channel"]] == list(shards.index["channel"])
    assert [onset for b in blocks for onset in b["json"]["onset"]] == list(shards.index["onset"])


def test_the_manifest_has_each_shards_checksum_and_nothing_is_pickled(shards):
    manifest = json.loads((shards / "manifest.json").read_text())
    assert {s["file"] for s in manifest["shards"]} == {path.name for path in shards.glob("*.tar")}
    for shard in manifest["shards"]:
        assert hashlib.sha256((shards / shard["file"]).read_bytes()).hexdigest() == shard["sha256"]
        with tarfile.open(shards / shard["file"]) as archive:
            stored = [archive.extractfile(m).read() for m in archive if m.name.endswith(".npy")]
        kinds = {np.load(io.BytesIO(content), allow_pickle=False).dtype.name for content in stored}
        assert kinds == {"int16", "float32"}


def test_rows_are_read_in_the_order_asked_for(shards):
    opened = omni_fm.open_shards(shards)
    everything = opened.read(np.arange(len(opened)))
    rows = [700, 3, 3, -1, 64, 63]
    np.testing.assert_array_equal(opened.read(rows), everything[rows])
    mask = opened.index["modality"] == "ieeg"
    np.testing.assert_array_equal(opened.read(mask), everything[mask])
    assert (everything.dtype, opened.read([]).shape) == (np.float32, (0, 3072))
    with pytest.raises(InputError, match="from 0 to 719"):
        opened.read([720])


def test_several_sets_open_as_one_and_none_twice(tmp_path):
    sets = [sharded(write_edf(tmp_path / f"{n}.edf", noise(24, seed=n))) for n in range(2)]
    both = omni_fm.open_shards([one.paths[0] for one in sets])
    assert list(both.index["recording"]) == ["0"] * 6 + ["1"] * 6
    np.testing.assert_array_equal(both.read([7, 2]), [sets[1].read([1])[0], sets[0].read([2])[0]])
    with pytest.raises(InputError, match="more than one"):
        omni_fm.open_shards([sets[0].paths[0]] * 2).read([0])


@pytest.mark.parametrize("harm", ["flip", "cut", "delete"])
def test_a_damaged_shard_is_named(tmp_path, shards, harm):
    copy = shutil.copytree(shards, tmp_path / "S")
    path = next(copy.glob("*.tar"))
    content = bytearray(path.read_bytes())
    content[5000] ^= 1
    path.unlink()
    if harm != "delete":
        path.write_bytes(content if harm == "flip" else content[:-9999])
    with pytest.raises(InputError, match=path.name):
        list(omni_fm.open_shards(copy).stream(720))
    with pytest.raises(InputError, match=path.name):
        omni_fm.inspect(copy, verify=True)


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match=r"format_version 99.*Upgrade"):
        omni_fm.open_shards(tmp_path)


VALUES = st.sampled_from([None, True, False, 3, 2.5, "1A", "é"])


@given(
    st.lists(
        st.lists(st.dictionaries(st.sampled_from("ab"), VALUES, min_size=1), min_size=1), min_size=1
    )
)
def test_tables_joined_piece_by_piece_keep_every_value(pieces):
    tables = [columns.make_table(rows, {}) for rows in pieces]
    joined = pa.concat_tables(columns.unify_schemas(tables))
    joined.validate(full=True)
    rows = [row for piece in pieces for row in piece]
    for joined_row, row in zip(joined.to_pylist(), rows, strict=True):
        for name, value in joined_row.items():
            original = row.get(name)
            assert value == original or value in (str(original), str(int(original)))
