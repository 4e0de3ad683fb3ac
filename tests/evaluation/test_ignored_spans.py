"""``task.ignore``: time that counts in no training set and in no score."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omni_fm
from builders import noise, write_edf
from omni_fm import InputError
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.ignored_spans import without_spans
from omni_fm.evaluation.labelling import label
from omni_fm.evaluation.methods import MODEL, MethodOutput
from omni_fm.evaluation.predictions import make_predictions
from omni_fm.extension import Labels, registry
from omni_fm.extension.options import Choice
from omni_fm.models.config import Thresholds
from omni_fm.recipes.schemas import Selection
from omni_fm.storage import differences

EVENTS = """recording,onset,end,label
a,100,140,seizure
a,400,440,seizure
a,395,445,Duplicate
a,700,800,Duplicate
a,1000,1400,seizure
a,1040,1500,Duplicate
"""


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    """Two subjects of 30 minutes, in windows of 10 s."""
    root = tmp_path_factory.mktemp("ignored")
    for seed, name in enumerate("ab"):
        write_edf(root / f"in/{name}.edf", noise(1800, 16, 1, seed), ["Cz"], 16)
    (root / "in/events.csv").write_text(EVENTS)
    keys = ["sfreq=16", "window=10", "source.subject=file", "tables.events=events.csv"]
    omni_fm.shard(root / "in", root / "S", overrides=keys)
    return omni_fm.open_shards(root / "S")


@pytest.mark.parametrize("task", ["seizure-detection", "event"])
def test_ignored_time_gives_no_label_no_alarm_no_missed_seizure_and_no_hours(shards, task):
    def counts(**options):
        choice = Choice(name=task, labels="seizure", **options)
        labelled = label(choice, Cohort(shards, Selection(subjects="a")))
        rows = np.flatnonzero(labelled.scored)
        alarms = shards.index["onset"][rows].isin([110, 750, 1010]).to_numpy()
        outputs = {MODEL: MethodOutput(np.eye(2)[alarms.astype(int)], Thresholds(threshold=0.5))}
        found = make_predictions(labelled, rows, outputs, False).events[MODEL].recordings.iloc[0]
        events = found[["seizures", "detected", "false_alarms"]].tolist()
        return labelled.class_counts[0].tolist(), events, round(found["hours"] * 3600)

    # The seizure of 400 s is divided in two, by SzCORE's rule.
    assert counts() == ([132, 48], [4, 2, 1], 1800)
    assert counts(ignore="dupl*") == ([110, 8], [2, 2, 0], 1800 - 60 - 100 - 460)


def test_a_misspelt_label_is_refused_but_a_selection_may_lack_the_label(shards):
    cohort = Cohort(shards, Selection(subjects="b"))
    options = {"name": "seizure-detection", "unmarked": "background"}
    with pytest.raises(InputError, match=r"task\.ignore: .* Did you mean Duplicate"):
        label(Choice(**options, ignore="duplicat"), cohort)
    labelled = label(Choice(**options, ignore="duplicate"), cohort, ["background", "seizure"])
    assert labelled.scored.sum() == 180


@given(
    st.lists(
        st.tuples(st.integers(0, 40), st.integers(0, 9), st.sampled_from(["A", "B", None])),
        max_size=5,
    )
)
def test_a_window_is_ignored_if_it_shares_a_second_and_a_channel_with_a_span(spans):
    keys = {"dataset": "d", "recording": "r"}
    windows = [(channel, start) for channel in ("A", "B", None) for start in range(0, 40, 4)]
    tables = SimpleNamespace(
        index=pd.DataFrame(windows, columns=["channel", "onset"]).assign(**keys),
        recordings=pd.DataFrame([keys | {"window": 4.0}]),
    )
    events = pd.DataFrame(spans, columns=["onset", "duration", "channel"]).assign(**keys)
    events = events.astype({"onset": float, "duration": float})
    labels = without_spans(Labels(["x", "y"], np.ones(len(windows), int)), tables, events)
    expected = [
        any(
            set(range(start, start + 4)) & set(range(onset, onset + max(duration, 1)))
            for onset, duration, marked in spans
            if None in (channel, marked) or channel == marked
        )
        for channel, start in windows
    ]
    assert (labels.targets == -1).tolist() == expected
    assert (~labels.scored).tolist() == expected


@pytest.mark.parametrize(
    "name",
    [
        *("onset-zone", "seizure-prediction", "discharge-detection", "pathology-detection", "ied"),
        *("omni-hfo", "omni-channel", "omni-anatomy", "omni-ictal", "omni-sleep", "column"),
    ],
)
def test_every_task_that_scores_windows_passes_the_option_on(name):
    required = {"column": "soz"} if name == "column" else {}
    task = registry.build("task", Choice(name=name, ignore="artifact", **required))
    assert task.ignored_labels == ["artifact"]


def test_a_recipe_saved_without_the_key_is_the_same_recipe():
    saved = {"name": "onset-zone", "unit": "window", "definition": "clinical"}
    resolved = registry.resolve("task", Choice(name="onset-zone"), "the recipe")
    assert differences(saved, resolved.model_dump()) == []
