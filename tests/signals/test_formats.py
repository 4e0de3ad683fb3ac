import shutil

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import omni_fm
from builders import SCALP, noise, sharded, trace
from omni_fm import InputError
from omni_fm.signals.edf_header import read_header

READ_BY_MNE = [
    "brainvision/test.vhdr",
    "brainvision/test_old_layout_latin1_software_filter.vhdr",
    "edf/duplicate_channel_labels.edf",
    "edf/short_psg.edf",
    "edf/test.bdf",
    "edf/test.edf",
    "edf/test_edf_stim_channel.edf",
    "edf/test_subsecond.edf",
    "edf/test_uneven_samp.edf",
    "eeglab/test_raw_2021.set",
    "fif/sample_ecog_ieeg.fif",
    "nicolet/test_nicolet_raw.data",
    "nihon-kohden/MB0400FU.EDF",
    "nihon-kohden/MB0400FU.EEG",
    "persyst/sub-pt1_ses-02_task-monitor_acq-ecog_run-01_clip2.lay",
    "real-header-noise-signal/PN00-1.edf",
    "real-header-noise-signal/chb05_06.edf",
]


def shard_at_stored_sfreq(path, out, sfreq, **settings):
    return sharded(
        path, out, modality="scalp", window=0.5, sfreq=sfreq, keep="flat,saturated", **settings
    )


def assert_windows_are(shards, expected, leeway=None):
    """``expected`` maps channels to their whole signals."""
    assert len(shards) > 0
    for window, row in zip(shards.read(slice(None)), shards.index.itertuples(), strict=True):
        start = round(row.onset * row.sfreq)
        wanted = expected[row.channel][start : start + len(window)]
        if leeway and len(wanted) < len(window):  # the text leaves out the last record's padding
            continue
        rounding = np.ptp(wanted) / 60_000 + 4e-7 * np.abs(wanted).max() + 1e-3
        np.testing.assert_allclose(
            window, wanted, atol=rounding + (leeway or {}).get(row.channel, 0), rtol=0
        )


def stored_names(path):
    return [channel["name"] for channel in omni_fm.inspect(path)["channels"]]


@pytest.mark.parametrize("name", READ_BY_MNE)
def test_a_real_file_agrees_with_mne(tmp_path, data, name):
    path = data / "formats" / name
    needed = {"ch_type": "eeg"} if path.suffix == ".data" else {}
    reader = mne.io.read_raw_nicolet if needed else mne.io.read_raw
    raw = reader(path, preload=True, verbose="error", **needed)
    channels = omni_fm.inspect(path)["channels"]
    slower = [
        channel["name"] for channel in channels if channel["sfreq"] < raw.info["sfreq"] - 0.01
    ]
    shards = shard_at_stored_sfreq(path, tmp_path / "S", raw.info["sfreq"], exclude=slower)
    assert_windows_are(shards, dict(zip(stored_names(path), raw.get_data() * 1e6, strict=True)))
    assert shards.index["channel"].nunique() >= 0.7 * (len(channels) - len(slower)) - 1
    if path.suffix.lower() != ".bdf":
        onsets = np.unique(raw.annotations.onset - raw.first_time)
        np.testing.assert_allclose(np.unique(shards.events["onset"]), onsets, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "other", "sfreq"),
    [
        ("test.bdf", "test_bdf_eeglab.mat", 2048),
        ("test.edf", "test_edf_eeglab.mat", 512),
        ("test_edf_stim_channel.edf", "test_edf_stim_channel.txt", 128),
    ],
)
def test_a_real_file_and_another_programs_reading_of_it_give_the_same_windows(
    tmp_path, data, name, other, sfreq
):
    path, other = data / "formats/edf" / name, data / "formats/edf" / other
    values = loadmat(other)["data"] if other.suffix == ".mat" else np.loadtxt(other).T
    expected = dict(zip(stored_names(path), values.astype(float), strict=False))
    # The text differs from the header's calibration by up to one digital step, and is rounded.
    steps = {trace.label: abs(trace.gain) + 0.05 for trace in read_header(path).traces}
    leeway = steps if other.suffix == ".txt" else None
    assert_windows_are(shard_at_stored_sfreq(path, tmp_path / "a", sfreq), expected, leeway)
    as_array = shard_at_stored_sfreq(other, tmp_path / "b", sfreq, source__sfreq=sfreq)
    assert_windows_are(as_array, {f"ch{n}": row for n, row in enumerate(values, 1)})


def test_eeglab_7_3_names_its_missing_data_file_and_reads_with_one(tmp_path, data):
    path = shutil.copy(data / "formats/eeglab/test_raw_h5.set", tmp_path)
    with pytest.raises(InputError, match=r"test_raw_h5\.fdt.*companion files"):
        shard_at_stored_sfreq(path, tmp_path / "S", 128)
    values = noise(30504 / 128, 128, 32)
    values.T.astype("<f4").tofile(tmp_path / "test_raw_h5.fdt")
    shards = shard_at_stored_sfreq(path, tmp_path / "S", 128, stride=20)
    assert_windows_are(shards, dict(zip(stored_names(path), values, strict=True)))


def test_a_folder_of_all_formats_gives_one_recording_for_each(tmp_path, data):
    summary = omni_fm.shard(data / "formats", tmp_path, modality="scalp", overrides={"window": 0.5})
    assert (len(summary["recordings"]), list(summary["skipped"])) == (
        len(READ_BY_MNE),
        ["eeglab/test_raw_h5"],
    )


def test_a_pause_in_persysts_clock_ends_a_segment_and_the_patient_is_not_printed(
    tmp_path, data, cli
):
    folder = shutil.copytree(
        data / "formats/persyst", tmp_path / "in", copy_function=shutil.copyfile
    )
    (path,) = folder.glob("*.lay")
    path.write_text(path.read_text().replace("0=9468.360", "0=9468.360\n200=9469.361\n500=9600"))
    assert [segment["duration"] for segment in omni_fm.inspect(path)["segments"]] == [2.5, 1.735]
    assert "birth" not in "".join(cli("inspect", path)[1:])


def raw_of(values, **annotations):
    raw = mne.io.RawArray(values / 1e6, mne.create_info(SCALP, 256, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(**annotations)) if annotations else raw


@pytest.mark.parametrize("suffix", ["vhdr", "set", "fif"])
def test_no_window_crosses_a_marked_break(tmp_path, suffix):
    values, path = noise(20), tmp_path / f"a_raw.{suffix}"
    if suffix == "fif":
        mne.concatenate_raws([raw_of(values[:, :2560]), raw_of(values[:, 2560:])]).save(path)
    else:
        raw = raw_of(values, onset=[0, 10], duration=0, description="boundary")
        mne.export.export_raw(path, raw, verbose="error")
    if suffix == "vhdr":
        markers = path.with_suffix(".vmrk")
        markers.write_text(markers.read_text().replace("Comment,boundary", "New Segment,"))
    shards = sharded(path, window=4)
    assert sorted(set(shards.index["onset"])) == [0, 4, 10, 14]
    assert_windows_are(shards, dict(zip(SCALP, values, strict=True)))


def test_a_fif_in_pieces_is_one_recording_and_its_bad_channels_are_left_out(tmp_path):
    raw = raw_of(noise(720))
    raw.info["bads"] = ["Fp2"]
    (tmp_path / "in").mkdir()
    assert len(raw.save(tmp_path / "in" / "a_raw.fif", split_size="2MB", verbose="error")) > 1
    shards = sharded(tmp_path / "in", modality="scalp")
    assert (list(shards.recordings["recording"]), set(shards.index["channel"])) == (
        ["a_raw"],
        {"Fp1", "Cz"},
    )
    np.testing.assert_allclose(trace(shards, "Cz"), noise(720)[2], atol=0.01)


SAVERS = {
    "pandas.csv": lambda path, values: pd.DataFrame(values.T).to_csv(path),
    "clock.csv": lambda path, values: (
        pd.DataFrame(values.T).set_axis(np.arange(3072) / 256).to_csv(path, index_label="t")
    ),
    "a.npy": np.save,
    "transposed.npy": lambda path, values: np.save(path, values.T),
    "a.npz": lambda path, values: np.savez(path, eeg=values, gain=2),
    "a.mat": lambda path, values: savemat(path, {"eeg": values, "gain": 2, "who": "x"}),
    "a.txt": lambda path, values: np.savetxt(path, values.T),
    "a.csv": lambda path, values: np.savetxt(
        path, values.T, "%g", ",", "\r\n", "a,b,c", comments=""
    ),
    "european.csv": lambda path, values: path.write_text(
        "\n".join(";".join(map(str, row)).replace(".", ",") for row in values.T), "utf-16"
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_arrays_need_a_sampling_rate_and_then_give_the_same_windows(tmp_path, name):
    SAVERS[name](tmp_path / name, noise(12))
    with pytest.raises(InputError, match=r"source\.sfreq=HZ"):
        sharded(tmp_path / name, modality="scalp")
    shards = sharded(tmp_path / name, modality="scalp", source__sfreq=256)
    np.testing.assert_allclose(shards.read(slice(None)), noise(12), atol=0.01)


def test_several_arrays_need_a_name_and_pickles_are_not_opened(tmp_path):
    settings = {"modality": "scalp", "source__sfreq": 256}
    np.savez(tmp_path / "a.npz", raw=noise(12), clean=noise(12, seed=1))
    with pytest.raises(InputError, match=r"several arrays \(raw, clean\).*source\.variable"):
        sharded(tmp_path / "a.npz", **settings)
    shards = sharded(tmp_path / "a.npz", **settings, source__variable="clean")
    np.testing.assert_allclose(shards.read([0])[0], noise(12, seed=1)[0], atol=0.01)
    np.save(tmp_path / "b.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="cannot be read as numbers"):
        sharded(tmp_path / "b.npy", **settings)


def test_a_sampling_rate_in_the_file_is_used_and_must_agree_with_the_one_given(tmp_path):
    savemat(tmp_path / "a.mat", {"data": noise(12, 512), "Fs": 512})
    pd.DataFrame({"time": np.arange(999) / 512, "Cz": noise(9)[0, :999]}).to_csv(tmp_path / "a.csv")
    assert omni_fm.inspect(tmp_path / "a.mat")["duration"] == 12
    for name in ("a.mat", "a.csv"):
        with pytest.raises(
            InputError, match=r"a sampling rate of 512 Hz, but source\.sfreq is 256"
        ):
            sharded(tmp_path / name, modality="scalp", source__sfreq=256)


def test_one_column_with_decimal_commas_is_never_read_as_two(tmp_path):
    lines = "\n".join(f"{value:.1f}".replace(".", ",") for value in noise(12)[0])
    (tmp_path / "bare.csv").write_text(lines)
    (tmp_path / "named.csv").write_text(f"Cz\n{lines}")
    with pytest.raises(InputError, match="two channels, or one with decimal commas"):
        sharded(tmp_path / "bare.csv", source__sfreq=256)
    shards = sharded(tmp_path / "named.csv", source__sfreq=256)
    np.testing.assert_allclose(trace(shards, "Cz"), noise(12)[0], atol=0.01)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("a.vhdr", "NumberOfChannels=2000000000"),
        ("a.lay", "WaveformCount=2000000000"),
        ("a.head", "num_channels=2000000000"),
    ],
)
def test_a_text_header_that_claims_absurd_channels_is_refused(tmp_path, name, line):
    (tmp_path / name).write_text(line)
    (tmp_path / "a.data").touch()
    with pytest.raises(InputError, match="more than 9,999 channels"):
        sharded(tmp_path / name)
