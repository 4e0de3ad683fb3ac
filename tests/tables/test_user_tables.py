import pytest

import omni_fm
from builders import noise, sharded, write_edf
from omni_fm import InputError


@pytest.fixture
def folder(tmp_path):
    for name in ("01/night", "02/night", "02/day"):
        write_edf(tmp_path / "in" / f"{name}.edf", noise(12))
    return tmp_path / "in"


def with_tables(folder, **tables):
    for kind, text in tables.items():
        (folder / f"{kind}.csv").write_text(text)
    return sharded(folder, source__subject="folder", **{f"tables__{k}": f"{k}.csv" for k in tables})


def test_facts_reach_their_subjects_recordings_channels_and_events(folder):
    shards = with_tables(
        folder,
        subjects="Patient ID,Engel,Split\n2,1A,Test\nsub-01,3,train\n",
        recordings="File,state\n02\\day.EDF,awake\n",
        channels="subject,name,soz,status\n1,CZ,1,\n2,EEG Fp1-Ref,,bad\n",
        events="recording;start;end;description;rater\nday;1,5;4;seizure;B\n",
    )
    assert shards.subjects[["subject", "engel"]].values.tolist() == [["01", "3"], ["02", "1A"]]
    assert list(shards.recordings["split"]) == ["train", "test", "test"]
    assert shards.recordings.dropna(subset="state")["recording"].tolist() == ["02/day"]
    assert shards.channels.query("soz == 1")[["subject", "channel"]].values.tolist() == [
        ["01", "Cz"]
    ]
    assert set(shards.index.query("subject == '02'")["channel"]) == {"Fp2", "Cz"}
    event = shards.events[["recording", "onset", "duration", "label", "rater"]]
    assert event.values.tolist() == [["02/day", 1.5, 2.5, "seizure", "B"]]


def test_a_table_of_recordings_can_give_their_subjects(folder):
    (folder / "r.csv").write_text("recording,subject\n01/night,007\n02/night,7\nday,8\n")
    shards = sharded(folder, tables__recordings="r.csv")
    assert shards.subjects[["subject", "identified"]].values.tolist() == [
        ["007", True],
        ["8", True],
    ]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"events": "recording,onset\nnight,1\n"}, "'night' could be 01/night, 02/night"),
        ({"events": "onset,label\n1,seizure\n"}, "line 2 names no recording"),
        ({"events": "recording,onset\nevening,1\n"}, "no recording named evening"),
        ({"events": "recording,onset,end\nday,5,2\n"}, "ends before it begins"),
        ({"events": "recording,onset,Duration (min)\nday,5,2\n"}, r"duration_\(min\) is not read"),
        ({"subjects": "subject,age\n1,30\n01,31\n"}, "subject 01 appears twice"),
        ({"subjects": "subject,age\nA,30\n"}, "No subject in the tables"),
        ({"subjects": "subject,split\n1,maybe\n2,maybe\n"}, "Write train, validation or test"),
        ({"channels": "channel,soz\nLA1,1\n"}, r"No name in the channel table \(LA1\)"),
        ({"subjects": "subject,age\n"}, "has no rows"),
        ({"events": "recording,onset,szdur\n01/night,1,5\n"}, "szdur is not read"),
    ],
)
def test_a_table_that_does_not_fit_the_recordings_is_refused(folder, tables, message):
    with pytest.raises(InputError, match=message):
        with_tables(folder, **tables)


@pytest.mark.parametrize(
    ("column", "value"), [("duration_sec", 2), ("Length (s)", 2), ("Seizure end", 7)]
)
def test_the_users_events_replace_the_files_of_that_label_under_usual_column_names(
    folder, column, value
):
    write_edf(folder / "02/day.edf", noise(12), notes=[(1, 1, b"Seizure"), (3, 0, b"blink")])
    events = with_tables(
        folder, events=f"recording,onset,{column},label\nday,5,{value},seizure"
    ).events
    assert events[["onset", "duration", "label"]].values.tolist() == [
        [3, 0, "blink"],
        [5, 2, "seizure"],
    ]


def test_what_has_no_effect_is_reported(folder, caplog):
    (folder / "c.csv").write_text("channel,status\nCz,noisy\n")
    (folder / "e.csv").write_text("recording,onset,duration\nday,1,2\nday,5,\n")
    shards = sharded(
        folder, exclude="Fp1,Fp2,Fp11", tables__channels="c.csv", tables__events="e.csv"
    )
    assert set(shards.index["channel"]) == {"Cz"}
    for warning in ("a channel named Fp11.", "status noisy", "line 3: 1 event(s) have no duration"):
        assert warning in caplog.text


def test_a_duration_in_milliseconds_is_warned_of(tmp_path, caplog):
    write_edf(tmp_path / "in" / "a.edf", noise(24))
    (tmp_path / "e.csv").write_text("onset,duration,label\n2,8000,seizure")
    sharded(tmp_path / "in", tables__events=tmp_path / "e.csv")
    assert "'seizure' of 8000 s. Durations are seconds." in caplog.text


def test_a_dry_run_refuses_the_tables_that_a_real_one_would(folder, tmp_path):
    (folder / "people.csv").write_text("subject,age\nnobody,3\n")
    overrides = {"source.subject": "folder", "tables.subjects": "people.csv"}
    with pytest.raises(InputError, match="nobody"):
        omni_fm.shard(folder, tmp_path / "S", overrides=overrides, dry_run=True)


def test_a_column_that_merely_has_dur_in_it_is_a_fact_and_no_path_is_stored(folder, tmp_path):
    (table := tmp_path / "marks.csv").write_text("recording,onset,procedure\n01/night,1,flash\n")
    shards = sharded(folder, tables__events=table)
    assert shards.events["procedure"].tolist() == ["flash"]
    assert shards.manifests[0]["spec"]["tables"]["events"] == "marks.csv"
