from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from omni_fm import InputError
from omni_fm_tasks.column import Column
from omni_fm_tasks.event import Events
from omni_fm_tasks.options import ColumnOptions, EventOptions

KEYS = {"dataset": "d", "subject": "s", "recording": "r"}


def tables(events=(), channels=("A",), facts=None):
    """Ten windows of 4 s on each channel."""
    return SimpleNamespace(
        index=pd.DataFrame(
            [KEYS | {"channel": c, "onset": 4.0 * n} for c in channels for n in range(10)]
        ),
        recordings=pd.DataFrame([KEYS | {"window": 4.0}]),
        subjects=pd.DataFrame([{"dataset": "d", "subject": "s"}]),
        channels=pd.DataFrame(KEYS | {"channel": channels} | (facts or {})),
        events=pd.DataFrame(events, columns=["onset", "duration", "label", "channel"]).assign(
            **KEYS
        ),
    )


def test_later_labels_win_and_grazed_windows_are_left_out():
    events = [(0, 20, "Sleep", None), (9, 8, "seizure", None), (29, 0.1, "seizure", "B")]
    labels = Events(EventOptions(labels=["sleep", "seizure"])).label(tables(events, ("A", "B")))
    assert labels.classes == ["background", "sleep", "seizure"]
    assert labels.targets.reshape(2, 10).tolist() == [
        [1, 1, 2, 2, -1, 0, 0, 0, 0, 0],
        [1, 1, 2, 2, -1, 0, 0, 2, 0, 0],
    ]


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 9)), min_size=1, max_size=6))
@example([(11, 2), (12, 0)])
def test_event_labels_equal_a_count_of_covered_seconds(spans):
    covered = {second for onset, length in spans for second in range(onset, onset + length)}
    expected = []
    for start in range(0, 40, 4):
        seconds = len(covered & set(range(start, start + 4)))
        holds = any(
            start <= onset < start + 4 and onset + length <= start + 4 for onset, length in spans
        )
        if holds or seconds >= 2:
            expected.append(1)
        elif seconds:
            expected.append(-1)
        else:
            expected.append(0)
    events = [(float(onset), float(length), "x", None) for onset, length in spans]
    assert Events(EventOptions(labels="x")).label(tables(events)).targets.tolist() == expected


def test_a_column_gives_classes_in_natural_order_and_leaves_blanks_out():
    cohort = tables(channels=("A", "B", "C"), facts={"brain_region": [10.0, None, 2.0]})
    labels = Column(ColumnOptions(column="Brain Region")).label(cohort)
    assert (labels.classes, labels.targets[::10].tolist()) == (["2", "10"], [1, -1, 0])


def test_a_wrong_name_or_a_class_in_two_spellings_is_refused():
    cohort = tables([(0, 1, "seizure", None)], ("A", "B"), {"soz": ["Yes", "yes"]})
    with pytest.raises(InputError, match="Did you mean soz"):
        Column(ColumnOptions(column="sozz")).label(cohort)
    with pytest.raises(InputError, match="another letter case"):
        Column(ColumnOptions(column="soz")).label(cohort)
    with pytest.raises(InputError, match="Did you mean seizure"):
        Events(EventOptions(labels="siezure")).label(cohort)
