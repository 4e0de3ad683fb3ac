"""The rules of a spec, and the tables that recordings share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import omni_fm
from omni_fm_corpora import file_cache

PAIR = "source.events=[{label: seizure, match: begin, until: stop}]"


@pytest.fixture
def sidecar(tmp_path, edf, text):
    edf(tmp_path / "sub-01" / "ieeg" / "sub-01_task-rest_ieeg.edf", ["A1", "A2", "A3"])

    def write(ending, *rows):
        path = tmp_path / "sub-01" / "ieeg" / f"sub-01_{ending}"
        text(path, *(row.replace(" ", "\t") for row in rows))

    return write


@pytest.mark.parametrize(
    ("cells", "rest", "expected", "warning"),
    [
        ("YES n/a n/a", 0, [1, 0, 0], ""),
        ("n/a n/a n/a", 0, [None] * 3, ""),
        ("yes maybe n/a", "null", [1, None, None], "does not know the value maybe"),
    ],
)
def test_what_a_table_does_not_say_stays_unknown(
    tmp_path, sidecar, shard, cells, rest, expected, warning
):
    sidecar("channels.tsv", "name Zone", *(f"A{n} {c}" for n, c in enumerate(cells.split(), 1)))
    rule = f"source.channels.soz={{column: Zone, values: {{'yes': 1}}, rest: {rest}}}"
    shards = shard(tmp_path, None, rule)
    assert [soz for (soz,) in shards.rows("channels", "soz")] == expected
    (warnings,) = shards.warnings.values()
    assert warning in warnings if warning else not warnings


def test_a_rule_brings_no_bad_channel_back_and_a_missing_column_is_named(tmp_path, sidecar, shard):
    sidecar("channels.tsv", "name status noisy", "A1 bad 0", "A2 good 1", "A3 good 0")
    status = "source.channels.status={column: noisy, values: {'1': bad, '0': good}}"
    shards = shard(tmp_path, None, status, "source.channels.soz.column=zone")
    assert set(shards.index["channel"]) == {"A3"}
    assert "no column zone" in shards.warnings["sub-01_task-rest_ieeg"]


def test_an_electrodes_make_is_not_its_channels_type(tmp_path, sidecar, shard):
    sidecar("channels.tsv", "name", "A1", "A2", "A3")
    sidecar("space-MNI305_electrodes.tsv", "name x type", "A2 -3.5 ring", "B1 1 ring")
    rows = shard(tmp_path, None).rows("channels", "x", "electrode_type", "left_out")
    assert rows == [[None] * 3, [-3.5, "ring", None], [None] * 3]


def test_marks_that_do_not_pair_are_reported(tmp_path, sidecar, shard):
    marks = ["4 stop", "0.5 stop", "1 begin", "2 begin", "9 begin"]
    sidecar("events.tsv", "onset trial_type", *marks)
    shards = shard(tmp_path, None, PAIR)
    assert shards.rows("events", "onset", "duration", "label", "doubtful") == [
        [0.5, 0, "stop", None],
        [1, 3, "seizure", None],
        [2, 0, "begin", None],
        [9, 3, "seizure", True],
    ]
    (warnings,) = shards.warnings.values()
    assert all(words in warnings for words in ("has not begun", "has already", "No mark ends"))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("source.events=[{label: x, match: '('}]", "should be a regular expression"),
        (r"source.subjects.x={column: subject, values: {a: '\2'}}", "does not fit a"),
        ("source.channels.soz.colum=x", "unknown key 'source.channels.soz.colum'"),
    ],
)
def test_a_wrong_rule_is_refused(tmp_path, sidecar, shard, override, message):
    with pytest.raises(omni_fm.InputError, match=message):
        shard(tmp_path, None, override)


@pytest.mark.parametrize("recent_seconds", [0, 1e9])
def test_a_shared_table_is_parsed_once_and_again_when_it_changes(
    tmp_path, edf, text, shard, monkeypatch, recent_seconds
):
    parses, read_table = [], file_cache.read_table
    monkeypatch.setattr(file_cache, "_RECENT_SECONDS", recent_seconds)
    monkeypatch.setattr(file_cache, "read_table", lambda *a: parses.append(a) or read_table(*a))
    for run in range(3):
        edf(tmp_path / "sub-01" / f"sub-01_run-{run}_eeg.edf")
    for age in (31, 32):
        table = text(tmp_path / "participants.tsv", "participant_id\tage", f"sub-01\t{age}")
        os.utime(table, (0, 0))
        assert shard(tmp_path, None).rows("subjects", "age") == [[age]]
    assert len(parses) == 2


def test_a_change_that_file_times_do_not_show_is_seen(tmp_path, monkeypatch):
    path = tmp_path / "table.txt"
    path.write_text("1")
    status = path.stat()
    monkeypatch.setattr(Path, "stat", lambda *_, **__: status)
    assert file_cache.parse_cached(Path.read_text, path) == "1"
    path.write_text("2")
    assert file_cache.parse_cached(Path.read_text, path) == "2"


def test_a_source_keeps_its_rules_when_pickled_and_none_imports_torch(tmp_path, edf):
    path = edf(tmp_path / "sub-pt1" / "sub-pt1_task-interictal_ieeg.edf")
    script = (
        "import pickle, pkgutil, sys, omni_fm_corpora as corpora;"
        "assert not {'numpy', 'pandas', 'mne'} & set(sys.modules);"
        "[pkgutil.resolve_name(offer.factory) for offer in corpora.omni_fm_sources()];"
        "from omni_fm.shards.inputs import open_inputs;"
        "source = open_inputs(sys.argv[1], 'ds003876', None, ()).source;"
        "source = pickle.loads(pickle.dumps(source));"
        "print(source.read(next(source.find())).subject_facts['person'], 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert output.split() == ["ds003029/sub-pt01", "False"]
