"""Gzipped text arrays."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omni_fm
from builders import noise
from omni_fm import InputError
from omni_fm.signals import arrays, find_recordings, read_array

PACKED = gzip.compress(b"Fp1,Cz\n" + b"".join(b"%d.5,2.5\n" % n for n in range(500)), mtime=0)


@given(
    st.lists(st.tuples(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4)), min_size=1, max_size=20),
    st.sampled_from([("csv", ","), ("TSV", "\t"), ("txt", " "), ("asc", ";")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_gzipped_text_gives_the_values_that_were_written(tmp_path_factory, rows, kind, encoding):
    extension, delimiter = kind
    lines = [delimiter.join(map(str, row)) for row in [("Fp1", "Cz"), *rows]]
    path = tmp_path_factory.mktemp("gzip") / f"a.{extension}.gz"
    path.write_bytes(gzip.compress("\r\n".join(lines).encode(encoding)))
    values, names = read_array(path)
    assert names == ["Fp1", "Cz"]
    np.testing.assert_array_equal(values.T, rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PACKED[:-20], "cut short"),
        (PACKED[:-8] + bytes(8), "is damaged"),
        (PACKED[:10] + b"\xff" * 50, "is damaged"),
    ],
    ids=["end", "checksum", "data"],
)
def test_a_broken_gzip_is_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "a.csv.gz").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_array(tmp_path / "a.csv.gz")


@pytest.mark.parametrize(
    "text", ['"a","b"\n"1.5",2\n"3",4', "a,b,\n1.5,2,\n3,4,\n", "a;b\n1,5;2\n3;4\n;\n ;\n"]
)
def test_quotes_and_empty_last_rows_or_columns_change_nothing(tmp_path, text):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode()))
    values, names = read_array(tmp_path / "a.csv.gz")
    assert (names, values.tolist()) == (["a", "b"], [[1.5, 3], [2, 4]])


def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_TEXT_BYTES", 2**20)
    # A reader that went on to the end would find that it is cut short.
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0\n" * 2**22)[:-20])
    with pytest.raises(InputError, match="unpacks to more than the 1 MiB"):
        read_array(tmp_path / "a.csv.gz")


def test_bids_tables_and_the_originals_of_unpacked_files_are_no_recordings(tmp_path):
    names = ["a.csv", "a.csv.gz", "b.tsv.gz", "c.tar.gz", "sub-1_physio.tsv.gz", "x_stim.tsv.gz"]
    for name in names:
        (tmp_path / name).write_bytes(PACKED)
    assert [path.name for path in find_recordings(tmp_path, arrays=True)] == ["a.csv", "b.tsv.gz"]
    assert list(find_recordings(tmp_path)) == []


def test_a_recording_and_its_subject_are_named_without_both_extensions(tmp_path):
    (tmp_path / "in").mkdir()
    np.savetxt(tmp_path / "in/p.1.txt.gz", noise(12).T)
    overrides = ["source.sfreq=256", "source.subject=file"]
    summary = omni_fm.shard(tmp_path / "in", tmp_path / "S", modality="scalp", overrides=overrides)
    assert {name: row["subject"] for name, row in summary["recordings"].items()} == {"p.1": "p.1"}
