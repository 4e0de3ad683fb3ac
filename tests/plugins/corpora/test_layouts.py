"""The corpora that are tested only on generated files, and the list of all specs."""

import re
from pathlib import Path

import numpy as np
import pytest

import omni_fm
from builders import noise

ROOT = Path(__file__).parents[3]
SITES = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 A1 A2 CZ EKG1"
TEMPLE = [f"EEG {site}-REF" for site in SITES.split()]


def test_the_manual_lists_every_spec():
    table = (ROOT / "docs" / "corpora.md").read_text().partition("\n## ")[0]
    cells = [line.split("|")[2] for line in table.splitlines() if line.startswith("|")]
    listed = re.findall(r"`(.+?)`", " ".join(cells))
    assert sorted(listed) == sorted(path.stem for path in (ROOT / "shards").glob("*.yaml"))


def test_temples_corpora_share_their_people(tmp_path, edf, text, shard):
    head = ["# version = csv_v1.0.0", "# duration = 12.00 secs", "#"]
    head.append("channel,start_time,stop_time,label,confidence")
    marks = {
        "train/aaaaaaac": [*head, "TERM,2.5000,9.0000,seiz,1.0000"],
        "dev/aaaaaaad": [*head, "TERM,0.0000,12.0000,bckg,1.0000"],
        "eval/aaaaaaae": [*head, "TERM,0.0000,12.0000,bckg,1.0000"],
        "eval/aaaaaaaf": [],
        "eval/aaaaaaag": None,
    }
    for folder, lines in marks.items():
        stem = f"{folder}/s002_2003/01_tcp_ar/{folder[-8:]}_s002_t001"
        path = edf(tmp_path / "tusz" / "edf" / f"{stem}.edf", TEMPLE)
        if lines is not None:
            text(path.with_suffix(".csv_bi"), *lines)
    tusz = shard(tmp_path / "tusz", "tusz")
    assert sorted(tusz.rows("recordings", "subject", "split", "windows")) == [
        ["aaaaaaac", "train", 22],
        ["aaaaaaad", "validation", 22],
        ["aaaaaaae", "test", 22],
    ]
    assert tusz.rows("events", "onset", "duration", "label", "channel") == [
        [2.5, 6.5, "seizure", None]
    ]
    assert ["seizures are not known" in reason for reason in tusz.skipped.values()] == [True, True]

    for folder in ("00_epilepsy/aaaaaaae", "01_no_epilepsy/aaaaaaaz"):
        edf(tmp_path / "tuep" / folder / f"s001_2002/02_tcp_le/{folder[-8:]}_s001_t000.edf", TEMPLE)
    tuep = shard(tmp_path / "tuep", "tuep").subjects
    assert list(tuep["epilepsy"]) == [1, 0]
    assert list(tuep["person"].isin(tusz.subjects["person"])) == [True, False]


def test_cuk_imhans_has_discharges_and_skips_what_it_cannot_place(tmp_path, edf, text, shard):
    for name in ("Epileptic/1", "Epileptic/2", "Epileptic/3", "Non-Epileptic/1"):
        edf(tmp_path / "RawData" / f"{name}.edf", seconds=72)
    head = "Start hh,Start mm,Start ss,End hh,End mm,End ss"
    text(tmp_path / "Annotations/Epileptic/1.csv", head, "00,00,59,00,01,02")
    text(tmp_path / "Annotations/Epileptic/2.csv", head, "10,30,00,10,30,01")
    shards = shard(tmp_path, "cuk-imhans")
    assert shards.rows("events", "onset", "duration", "label") == [[59, 3, "spike"]]
    assert shards.subjects["person"].nunique() == 2
    assert "not by the clock" in shards.skipped["RawData/Epileptic/2"]
    assert "discharges are not known" in shards.skipped["RawData/Epileptic/3"]


def test_sleep_ied_puts_each_discharge_once_on_each_of_its_channels(tmp_path, edf, text, shard):
    for subject in ("sub-01", "sub-02"):
        stem = tmp_path / subject / "ieeg" / f"{subject}_task-sleep"
        edf(f"{stem}_ieeg.edf", ["RA1", "RA2", "LA1"])
        text(Path(f"{stem}_channels.tsv"), "name\tsoz_region", "RA1\t1", "RA2\t0", "LA1\tn/a")
        text(Path(f"{stem}_events.tsv"), "onset\tduration\ttrial_type", "1.5\t0\tright")
    text(
        tmp_path / "derivatives" / "sub-01_task-sleep_events_interpretation.tsv",
        "time_in_sec\tannotation\tchans",
        "1.5\tRt amygdala\tRA1  RA2 RA1",
    )
    shards = shard(tmp_path, "sleep-ied")
    assert shards.rows("events", "onset", "label", "channel") == [
        [1.5, "spike", "RA1"],
        [1.5, "spike", "RA2"],
    ]
    assert shards.rows("channels", "soz") == [[1], [0], [None]]
    assert ["discharges are not known" in reason for reason in shards.skipped.values()] == [True]


@pytest.mark.parametrize("spec", ["aub", "zjnu", "chsz", "freiburg"])
def test_a_private_corpus_needs_its_table_of_events(tmp_path, edf, text, shard, spec):
    edf(tmp_path / "p1" / "a.edf")
    edf(tmp_path / "p2" / "b.edf")
    if spec == "freiburg":
        np.savetxt(tmp_path / "p2" / "c.asc", noise(3, 256, 1).T)
    with pytest.raises(omni_fm.InputError, match=r"events\.csv"):
        shard(tmp_path, spec)
    text(tmp_path / "events.csv", "recording,onset,duration,label", "b,1,4,seizure")
    shards = shard(tmp_path, spec)
    assert (shards.skipped, len(shards.recordings)) == ({}, 3 if spec == "freiburg" else 2)
    assert shards.rows("events", "dataset", "subject", "label") == [[spec, "p2", "seizure"]]
