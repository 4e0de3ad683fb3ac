import re

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omni_fm
from builders import SCALP, files, noise, sharded, tone, trace, write_edf
from omni_fm import InputError
from omni_fm.signals import open_signal


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
def test_any_stretch_equals_what_mne_reads(tmp_path, suffix):
    path = write_edf(tmp_path / f"a.{suffix}", noise(5, 50), sfreq=50, bdf=suffix == "bdf")
    expected = mne.io.read_raw(path, verbose="error").get_data() * 1e6
    signal = open_signal(path)

    @given(st.integers(0, 249), st.integers(1, 250), st.permutations([0, 1, 2]))
    def check(start, length, channels):
        stop = min(250, start + length)
        found = signal.read(channels, start, stop)
        np.testing.assert_allclose(found, expected[channels, start:stop], atol=1e-3)

    check()


def test_annotations_that_edfio_wrote_are_read(tmp_path):
    notes = [edfio.EdfAnnotation(1.5, 2, "spike"), edfio.EdfAnnotation(3, None, "Augen zu ü")]
    edfio.Edf([edfio.EdfSignal(noise(5)[0], 256)], annotations=notes).write(tmp_path / "a.edf")
    found = [(e.onset, e.duration, e.label) for e in open_signal(tmp_path / "a.edf").annotations]
    assert found == [(1.5, 2, "spike"), (3, 0, "Augen zu ü")]


def test_a_gap_keeps_true_onsets_and_nothing_crosses_it(tmp_path):
    signals = noise(20)
    signals[:, 10 * 256 :] += 2000
    stamps = [*range(10), *range(100, 110)]
    path = write_edf(tmp_path / "a.edf", signals, stamps=stamps, notes=[(104, 3, b"seizure")])
    shards = sharded(path, window=4, notch=50, highpass=1)

    assert sorted(set(shards.index["onset"])) == [0, 4, 100, 104]
    assert shards.events[["onset", "duration", "label"]].values.tolist() == [[104, 3, "seizure"]]
    alone = write_edf(tmp_path / "b.edf", signals[:, 10 * 256 :])
    expected = trace(sharded(alone, window=4, notch=50, highpass=1), "Cz")
    np.testing.assert_array_equal(trace(shards, "Cz")[8 * 256 :], expected)


def test_onsets_count_from_the_first_sample_when_it_falls_within_a_second(tmp_path):
    stamps = [0.25 + n for n in range(4)]
    path = write_edf(tmp_path / "a.edf", noise(4), stamps=stamps, notes=[(2.25, 0, b"mark")])
    signal = open_signal(path)
    assert [(s.onset, s.duration) for s in signal.segments] == [(0, 4)]
    assert signal.annotations[0].onset == 2


def test_records_out_of_order_are_refused(tmp_path):
    with pytest.raises(InputError, match="out of order"):
        open_signal(write_edf(tmp_path / "a.edf", noise(3), stamps=[0, 5, 2]))


def test_each_channel_is_resampled_from_its_stored_sampling_rate(tmp_path):
    sfreqs = [512, 200, 256]
    signals = [tone(7, 24, sfreq) for sfreq in sfreqs]
    shards = sharded(write_edf(tmp_path / "a.edf", signals, sfreq=sfreqs))
    for name in SCALP:
        np.testing.assert_allclose(trace(shards, name)[64:-64], tone(7, 24, 256)[64:-64], atol=0.15)


def test_latin_1_is_read_as_written(tmp_path):
    notes = [(1, 0, "crise généralisée".encode("latin-1"))]
    names = ["Fp1", "Cz", "Schläfe"]
    shards = sharded(write_edf(tmp_path / "a.edf", noise(12), names, unit="µV", notes=notes))
    assert list(shards.index["channel"]) == names
    assert list(shards.events["label"]) == ["crise généralisée"]
    assert shards.channels["unit_known"].all()


@pytest.mark.parametrize(
    ("records", "cut", "warning"),
    [
        (-1, 700, "no record count. The file's 9 whole"),
        (10, 2000, r"2 of 10 records \(2 s\) are missing"),
    ],
)
def test_whole_records_are_read_and_the_loss_is_reported(tmp_path, caplog, records, cut, warning):
    signals = noise(10)
    path = write_edf(tmp_path / "a.edf", signals, header={"records": records})
    path.write_bytes(path.read_bytes()[:-cut])
    found = trace(sharded(path, window=1), "Cz")
    assert len(found) == (10 - -(-cut // 1536)) * 256
    np.testing.assert_allclose(found, signals[2, : len(found)], atol=0.01)
    assert re.search(warning, caplog.text)


@pytest.mark.parametrize(
    "header",
    [
        {"signals": 9999},
        {"signals": -3},
        {"signals": "many"},
        {"records": 99999999},
        {"records": -7},
        {"duration": "1e-9"},
        {"duration": 99999999},
        {"duration": 0},
        {"duration": "nan"},
        {"bytes": 99999999},
        {"version": "<html>"},
    ],
    ids=str,
)
def test_an_absurd_header_is_refused(tmp_path, header):
    with pytest.raises(InputError, match=r"a\.edf is damaged: .*again"):
        open_signal(write_edf(tmp_path / "a.edf", noise(2), header=header))


def test_a_record_larger_than_the_file_is_refused(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(2), header={"duration": 1000})
    path.write_bytes(path.read_bytes().replace(b"256     ", b"99999999"))
    with pytest.raises(InputError, match="one whole record"):
        open_signal(path)


def test_the_patient_never_reaches_an_output(tmp_path, cli):
    header = {"patient": "MCH-0234567 F 02-MAY-1951 Quillfeather", "recording": "Quillfeather"}
    path = write_edf(tmp_path / "in" / "a.edf", noise(12), header=header)
    printed = [cli("shard", path, "--out", tmp_path / "S"), cli("inspect", path, "--json")]
    shards = omni_fm.open_shards(tmp_path / "S")
    tables = [t.to_csv() for t in (shards.subjects, shards.recordings, shards.channels)]
    everything = repr([printed, tables, files(tmp_path / "S")])
    assert "Fp1" in everything
    assert not any(secret in everything for secret in ("Quillfeather", "MAY-1951", "0234567"))
