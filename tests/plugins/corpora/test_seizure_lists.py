"""CHB-MIT, Siena and Helsinki: real annotations beside generated signals, and broken ones."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import omni_fm

SMALL = ("sfreq=16", "notch=off")
TEN_TWENTY = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 Fz Cz Pz"


def copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    return shutil.copyfile(source, target)


def test_chbmit_has_198_seizures_and_chb21_is_chb01(data, tmp_path, edf, shard):
    copy(data / "chbmit" / "SUBJECT-INFO", tmp_path / "SUBJECT-INFO")
    seconds = 0
    for summary in data.glob("chbmit/*/*.txt"):
        content = copy(summary, tmp_path / summary.parent.name / summary.name).read_text()
        times = np.array(re.findall(r"(\d+) seconds", content), int)
        seconds += (times[1::2] - times[::2]).sum()
        for name in re.findall(r"\S+\.edf", content):
            edf(tmp_path / summary.parent.name / name, ["FP1-F7"])
    shards = shard(tmp_path, "chbmit", *SMALL)
    assert (shards.skipped, len(shards.events)) == ({}, 198)
    assert shards.events["duration"].sum() == seconds
    subjects = shards.subjects.set_index("subject")
    assert (len(subjects), subjects["person"].nunique()) == (24, 23)
    assert subjects.loc["chb21", "person"] == subjects.loc["chb01", "person"]
    assert list(subjects.loc[["chb01", "chb06"], "age"]) == [11, 1.5]
    # chb04's files begin at 18:01:25, 22:02:15 and, after midnight, 02:02:23.
    first = shards.recordings.query("subject == 'chb04'").sort_values("order")
    assert list(first["elapsed"][:3]) == [0, 4 * 3600 + 50, 8 * 3600 + 58]
    # chb03_25 began an hour before chb03_24. chb18_36 seems to begin 4 minutes into chb18_35.
    times = shards.recordings.set_index("recording")[["elapsed", "order"]]
    assert list(times.loc["chb03/chb03_24"] - times.loc["chb03/chb03_25"]) == [3608, 1]
    assert list(times.loc["chb18/chb18_36"] - times.loc["chb18/chb18_35"]) == [86_400 + 231, 1]
    assert [name for name, warning in shards.warnings.items() if "comes before" in warning] == [
        "chb03_25"
    ]


def test_chbmit_keeps_one_of_each_real_channel(data, tmp_path, shard):
    copy(data / "formats/real-header-noise-signal/chb05_06.edf", tmp_path / "chb05_06.edf")
    copy(data / "chbmit/chb05/chb05-summary.txt", tmp_path / "chb05-summary.txt")
    shards = shard(tmp_path, "chbmit", "window=1")
    assert list(shards.channels.dropna(subset="left_out")["channel"]) == ["T8-P8#2"]
    assert shards.rows("events", "onset", "duration") == [[417, 115]]


def test_chbmit_skips_a_file_whose_seizures_are_not_known(tmp_path, edf, text, shard):
    for name in ("01_01", "01_02", "01_03", "02_01", "24_01", "24_02", "24_03"):
        edf(tmp_path / f"chb{name[:2]}" / f"chb{name}.edf", ["FP1-F7", "-", "-"])
    seizure = ["Seizure 1 Start Time: 2 seconds", "Seizure 1 End Time:  5 seconds"]
    for case in ("chb01", "chb24"):
        lines = [f"File Name: {case}_01.edf", "Number of Seizures in File: 1", *seizure]
        cut_short = ["File Name: chb01_02.edf", "Number of Seizures in File: 2", *seizure]
        text(tmp_path / case / f"{case}-summary.txt", *lines, *cut_short)
    text(tmp_path / "chb24" / "chb24_03.edf.seizures")
    shards = shard(tmp_path, "chbmit")
    causes = [
        "does not fit",
        "does not list the recording",
        "summary.txt is missing",
        "does not list the recording",
    ]
    assert [name[-5:] for name in shards.skipped] == ["01_02", "01_03", "02_01", "24_03"]
    assert all(map(str.__contains__, shards.skipped.values(), causes))
    assert "leaves out files without a seizure" in shards.warnings["chb24_02"]
    assert shards.rows("events", "onset", "duration") == [[2, 3]] * 2
    assert set(shards.index["channel"]) == {"FP1-F7"}


def test_sienas_impossible_seizure_is_reported_and_kept(data, tmp_path, edf, shard):
    copy(data / "siena/subject_info.csv", tmp_path / "subject_info.csv")
    expected = []
    for listed in sorted(data.glob("siena/*/*.txt")):
        content = copy(listed, tmp_path / listed.parent.name / listed.name).read_text()
        clocks = np.reshape(re.findall(r"\d\d\.\d\d\.\d\d", content), (-1, 4))
        for name, file_clocks in zip(re.findall(r"\S+\.edf", content), clocks, strict=True):
            times = pd.to_timedelta(
                [clock.replace(".", ":") for clock in file_clocks]
            ).total_seconds()
            path = tmp_path / listed.parent.name / name
            edf(path, ["EEG Fp1", "1"], int(times[1] - times[0]), time=file_clocks[0])
            expected.append([times[2] - times[0], times[3] - times[2]])
    shards = shard(tmp_path, "siena", *SMALL)
    assert shards.rows("events", "onset", "duration") == expected
    reported = [
        name for name, warning in shards.warnings.items() if "after the recording" in warning
    ]
    assert reported == ["PN00-3"]
    assert list(shards.events.dropna(subset="doubtful")["recording"]) == ["PN00/PN00-3"]
    assert shards.rows("subjects", "subject", "age_years") == [["PN00", 55], ["PN16", 41]]


def test_siena_keeps_the_29_eeg_channels_of_a_real_header(data, tmp_path, shard):
    copy(data / "formats/real-header-noise-signal/PN00-1.edf", tmp_path / "PN00-1.edf")
    copy(data / "siena/PN00/Seizures-list-PN00.txt", tmp_path / "Seizures-list-PN00.txt")
    shards = shard(tmp_path, "siena", "window=1")
    assert shards.index["channel"].nunique() == 29
    assert shards.rows("events", "onset", "duration") == [[19 * 60 + 3, 70]]


def test_sienas_slips_of_the_pen_are_read_and_named(tmp_path, edf, text, shard):
    folder = tmp_path / "PN06"
    for name, time in {"1": "23.59.50", "2.3": "16.49.25", "4": "19.00.00", "5": "0"}.items():
        edf(folder / f"PN06-{name}.edf", ["EEG Fp1"], 60, time=time)
    text(
        folder / "Seizures-list-PN06.txt",
        *("File name: PNO6-1.edf", "Registration start time: 23.59.50", "Seizure n 1:"),
        *("Start time: 23:59:58", "End time: 00:00.04"),
        *("File name: PN06-2.3.edf", "Registration start time:1 6.49.25"),
        "Seizure start time: 16.49.30 (CLINICAL ONSET); 16.49.35 (ELECTRIC ONSET)",
        "Seizure end time: 16.49.45 opure 16.49.40",
        *("File name: PN06-2.3.edf", "Seizure start time: 16.50.00", "Seizure end time: 16.50.02"),
        *("File name: PN06-4.edf", "Registration start time: 16.00.00"),
        *("Seizure start time: 19.00.20", "Seizure end time: 19.00.30"),
    )
    shards = shard(tmp_path, "siena")
    assert shards.rows("events", "onset", "duration") == [[8, 6], [10, 10], [35, 2], [20, 10]]
    assert "calls the recording PNO6-1.edf" in shards.warnings["PN06-1"]
    assert "16.49.35 is used" in shards.warnings["PN06-2.3"]
    assert "disagree" not in shards.warnings["PN06-2.3"]
    assert "19.00.00 is used" in shards.warnings["PN06-4"]
    assert list(shards.skipped) == ["PN06/PN06-5"]


def write_csv(path, columns):
    frame = pd.DataFrame(
        {infant: pd.Series(marks, dtype="Int8") for infant, marks in columns.items()}
    )
    frame.to_csv(path, index=False)


@pytest.mark.parametrize("form", ["mat", "csv"])
def test_helsinki_has_39_infants_with_consensus_and_22_with_none(data, tmp_path, edf, shard, form):
    mat = data / "helsinki" / "annotations_2017.mat"
    infants = dict(enumerate(loadmat(mat)["annotat_new"][0], 1))
    for infant in infants:
        edf(tmp_path / f"eeg{infant}.edf", ["EEG Fz-REF", "EEG Cz-REF"])
    if form == "mat":
        copy(mat, tmp_path / mat.name)
    else:
        for row, expert in enumerate("ABC"):
            columns = {infant: marks[row] for infant, marks in infants.items()}
            write_csv(tmp_path / f"annotations_2017_{expert}.csv", columns)
    events = shard(tmp_path, "helsinki", *SMALL).events
    having = events.groupby("label")["subject"].nunique()
    assert (having["seizure-consensus"], 79 - having["seizure"]) == (39, 22)
    marks = np.hstack(list(infants.values()))
    seconds = events.groupby("label")["duration"].sum()
    assert seconds["seizure-majority"] == (marks.mean(axis=0) > 0.5).sum()
    assert list(events.groupby("annotator")["duration"].sum()) == list(marks.sum(axis=1))


def test_helsinki_marks_seconds_from_zero_and_needs_all_experts(tmp_path, edf, shard):
    names = [f"EEG {site}-Ref" for site in TEN_TWENTY.split()]
    for infant in (1, 2):
        edf(tmp_path / f"eeg{infant}.edf", [*names, "ECG EKG"])
    marks = np.zeros((3, 12), int)
    marks[0, 0:6], marks[1, 2:8], marks[2, 4:12] = 1, 1, 1
    write_csv(tmp_path / "annotations_2017_A.csv", {1: marks[0] * 0, 2: [0] * 12})
    write_csv(tmp_path / "annotations_2017_A_fixed.csv", {1: marks[0], 2: [0] * 12})
    write_csv(tmp_path / "annotations_2017_B.csv", {1: marks[1], 2: [0] * 12})
    with pytest.raises(omni_fm.InputError, match=r"annotations_2017_C.csv\) is missing"):
        shard(tmp_path, "helsinki")
    write_csv(tmp_path / "annotations_2017_C.csv", {1: marks[2], 2: [0, None, *[0] * 10]})
    from_csv = shard(tmp_path, "helsinki")
    cells = np.empty((1, 1), object)
    cells[0, 0] = marks
    savemat(tmp_path / "annotations_2017.mat", {"annotat_new": cells})
    for shards in (from_csv, shard(tmp_path, "helsinki")):
        assert (list(shards.skipped), len(shards.index)) == (["eeg2"], 18)
        assert sorted(shards.rows("events", "label", "onset", "duration"))[3:] == [
            ["seizure", 0, 12],
            ["seizure-consensus", 4, 2],
            ["seizure-majority", 2, 6],
        ]
    assert ["seizure", 2, 6] in shard(tmp_path, "helsinki-trials").rows(
        "events", "label", "onset", "duration"
    )
