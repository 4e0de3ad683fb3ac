import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import cohen_kappa_score

import omni_fm
from builders import noise, write_edf


def table(path, rows, header="onset,duration,label"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


MARKS = st.lists(st.tuples(st.integers(0, 150), st.integers(0, 12)), min_size=1, max_size=8)


@given(MARKS, MARKS)
def test_in_time_it_is_scikit_learns_kappa_of_the_marked_seconds(tmp_path_factory, first, second):
    folder, seconds = tmp_path_factory.mktemp("marks"), np.zeros((2, 200), bool)
    for row, marks in zip(seconds, (first, second), strict=True):
        for onset, length in marks:
            row[onset : onset + length + 1] = True
    paths = [
        table(folder / f"{number}.csv", [(onset + 0.5, length, "spike") for onset, length in marks])
        for number, marks in enumerate((first, second))
    ]
    result = omni_fm.agreement(paths, duration=200)
    assert result["items"] == 200
    assert result["pairs"][0]["cohen"] == pytest.approx(cohen_kappa_score(*seconds), abs=1e-9)


def test_by_event_fleiss_matches_a_worked_case(tmp_path, cli):
    paths = [
        table(
            tmp_path / f"{number}.csv",
            [(onset, 0, name) for onset, name in enumerate(names)][::order],
        )
        for number, (names, order) in enumerate([("aabc", 1), ("aabb", -1), ("Abbc", 1)])
    ]
    status, printed, _ = cli("agreement", *paths, "--json")
    # The events' raters agree in 3, 1, 3 and 1 of 3 pairs. The labels occur 5, 5 and 2 times.
    observed, expected = 8 / 12, (25 + 25 + 4) / 144
    result = json.loads(printed)
    assert (status, result["fleiss"]) == (0, pytest.approx((observed - expected) / (1 - expected)))
    assert result["pairs"][1]["cohen"] == pytest.approx(cohen_kappa_score([*"aabc"], [*"abbc"]))
    status, _, errors = cli("agreement", paths[0], table(tmp_path / "x.csv", [(7, 0, "a")]))
    assert (status, "--duration SECONDS" in errors) == (2, True)


def test_recordings_give_the_time_without_their_gaps_however_they_are_written(tmp_path, cli):
    write_edf(tmp_path / "in/a.edf", noise(20), stamps=[*range(10), *range(50, 60)])
    write_edf(tmp_path / "in/b.edf", noise(30))
    header = "recording,onset,duration,label"
    first = table(
        tmp_path / "1.csv",
        [("a", 55, 0, "spike"), ("b", 3, 0, "spike"), ("b", 9, 0, "eye")],
        header,
    )
    second = table(
        tmp_path / "2.csv", [("A.EDF", 55.9, 0, "Spike"), ("b.edf", 4, 0, "spike")], header
    )
    result = omni_fm.agreement([first, second], recordings=tmp_path / "in", label="spike")
    pair, marks = result["pairs"][0], np.eye(50, dtype=int)
    assert result["items"] == 50
    assert pair["cohen"] == pytest.approx(
        cohen_kappa_score(marks[0] + marks[1], marks[0] + marks[2])
    )
    assert pair["mean_of_recordings"] == pytest.approx((1 - 1 / 29) / 2)
    loose = omni_fm.agreement([first, second], duration=60)
    assert (loose["items"], loose["notes"]) == (
        120,
        ["Events with any of the labels eye, spike are counted. Use --label to choose among them."],
    )
    status, _, errors = cli("agreement", first, second, "--duration", 30)
    assert (status, "outside its 30 s" in errors) == (2, True)


def test_a_label_that_one_table_spells_otherwise_is_refused_and_an_empty_table_counts(tmp_path):
    header = "recording,onset,duration,label"
    first = table(tmp_path / "1.csv", [("p1/night.edf", 5, 0, "spike")], header)
    second = table(tmp_path / "2.csv", [("night.edf", 5, 0, "IED")], header)
    with pytest.raises(omni_fm.InputError, match="labelled spike, only ied"):
        omni_fm.agreement([first, second], duration=10, label="spike")
    none = table(tmp_path / "3.csv", [], header)
    result = omni_fm.agreement([first, second, none], duration=10, label="spike,ied")
    assert [pair["cohen"] for pair in result["pairs"]] == pytest.approx([1, 0, 0])
