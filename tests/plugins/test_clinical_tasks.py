"""The papers' tasks, on small cases worked out here."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from omni_fm import InputError
from omni_fm.extension import registry
from omni_fm.extension.options import Choice


def task(name, **options):
    return registry.build("task", Choice(name=name, **options))


def tables(recordings, events=(), channels=({"channel": "A"},), subjects=None):
    """A recording is a dict with at least its ``duration``, and is cut into windows."""
    common = {"dataset": "d", "subject": "s", "window": 60.0}
    listed = pd.DataFrame([common | {"recording": f"r{n}"} | r for n, r in enumerate(recordings)])
    keys = listed[["dataset", "subject", "recording"]]
    channel_rows = keys.merge(pd.DataFrame(channels), how="cross").assign(
        left_out=None, stored_sfreq=1000
    )
    onsets = listed.assign(
        onset=[np.arange(r.duration // r.window) * r.window for r in listed.itertuples()]
    )
    index = onsets.explode("onset")[[*keys, "onset"]].merge(channel_rows[["recording", "channel"]])
    marks = pd.DataFrame(events, columns=["recording", "onset", "duration"]).merge(keys)
    return SimpleNamespace(
        recordings=listed,
        channels=channel_rows,
        index=index.astype({"onset": float}),
        events=marks.assign(label="seizure", channel=None).astype({"label": str}),
        subjects=keys[["dataset", "subject"]].drop_duplicates().assign(**subjects or {}),
    )


def as_text(labels):
    """Write one character for each window: its target, or a dot if it has none."""
    return "".join("." if target < 0 else str(target) for target in labels.targets)


SPANS = {"preictal": 120, "horizon": 60, "postictal": 120, "interictal_distance": 300}


def test_prediction_measures_its_spans_across_files():
    files = [{"duration": 600, "elapsed": 0.0}, {"duration": 1200, "elapsed": 660.0}]
    cohort = tables(files, [("r1", 60, 60), ("r1", 420, 30)])
    # On one clock, seizures are at 720-780 s and 1,080-1,110 s.
    assert (
        as_text(task("seizure-prediction", **SPANS).label(cohort))
        == "0000000..1" + "....11.......0000000"
    )


def test_without_a_clock_a_files_ends_may_be_near_a_seizure():
    cohort = tables([{"duration": 720}, {"duration": 300}], [("r1", 240, 30)])
    labels = task("seizure-prediction", **SPANS).label(cohort)
    assert as_text(labels) == ".....00....." + ".11.."
    assert "2 recording(s) have no fact `elapsed`" in labels.notes[1]


def test_the_released_definitions_are_the_released_codes():
    events = [("r0", 540, 120), ("r0", 720, 60), ("r1", 50, 80)]
    cohort = tables([{"duration": 780}, {"duration": 180}], events)
    labels = task("seizure-prediction", definition="released").label(cohort)
    assert (labels.classes, as_text(labels)) == (["seizure", "preictal"], ".1111111100.." + ".0.")
    clinical, released = (
        task("seizure-detection", definition=name).label(cohort)
        for name in ("clinical", "released")
    )
    assert (clinical.classes[1], as_text(clinical)) == ("seizure", "0000000001101" + ".1.")
    assert (released.classes[1], as_text(released)) == ("background", "1111111110010" + "000")
    segments = tables(
        [{"duration": 60, "category": c} for c in ("pathological", "artifact", "physiological")]
    )
    assert as_text(task("pathology-detection").label(segments)) == "1.0"
    assert as_text(task("pathology-detection", definition="released").label(segments)) == "0.1"


def test_a_recording_whose_seizures_are_not_marked_is_not_background():
    others = [{"dataset": "unsearched"}, {"state": "ictal"}, {"annotated": False}, {}]
    cohort = tables([{"duration": 60} | facts for facts in ({}, *others)], [("r0", 0, 60)])
    labels = task("seizure-detection").label(cohort)
    assert (as_text(labels), labels.scored.tolist()) == ("1...0", [True, False, False, False, True])
    assert ["unsearched" in labels.notes[0], "2 recording(s)" in labels.notes[1]] == [True, True]
    assert as_text(task("seizure-detection", unmarked="background").label(cohort)) == "10..0"


CHANNELS = [
    {"channel": name, "soz": soz, "resection": cut}
    for name, soz, cut in zip("ABCDE", [1, 1, 0, 0, None], [1, 0, 1, 0, None], strict=True)
]


def patients(outcomes):
    recordings = [{"duration": 62, "subject": f"s{n}"} for n in range(len(outcomes))]
    return tables(recordings, channels=CHANNELS, subjects={"outcome": outcomes})


def test_omni_ieegs_channel_labels():
    labels = task("omni-channel").label(patients([1, 0, None]))
    assert as_text(labels) == "10.0." + "11..." + "11..."
    assert labels.scored.all()


def test_only_whole_minutes_of_fast_good_interictal_channels_count():
    kinds = [{}, {"duration": 61}, {"interictal": False}, {}, {}]
    recordings = [{"duration": 100, "window": 30.0, "interictal": True} | kind for kind in kinds]
    cohort = tables(recordings, channels=CHANNELS[:2], subjects={"outcome": 1})
    cohort.channels.loc[6:7, "stored_sfreq"] = 900
    cohort.channels["status"] = ["good"] * 9 + [None]
    assert (
        as_text(task("omni-channel").label(cohort)) == "1010.." + "...." + "......" * 2 + "1.1..."
    )


@pytest.mark.parametrize("column", ["p_pathological", "rate"])
def test_the_resection_ratio_and_its_auc(column):
    cohort = patients([1, 1, 0, 0, None])
    channel_task = task("omni-channel")
    scores = [[4, 1, 2, 1, 2], [1, 0, 1, 6, 0], [1, 2, 1, 0, 0], [0] * 5, [1] * 5]
    subjects = channel_task.summarise(
        cohort.channels.assign(**{column: np.ravel(scores) / 10}), cohort
    )
    ratios = [6 / 10, 2 / 8, 2 / 4, 1, 2 / 5]  # A and C are resected
    assert subjects["resection_ratio"].tolist() == pytest.approx(ratios)
    assert channel_task.metrics(subjects) == {
        "outcome_auc": roc_auc_score([1, 1, 0, 0], ratios[:4])
    }
    assert "both outcomes" in channel_task.metrics(subjects[:2])["outcome_auc"]


def test_the_sleep_table_chooses_and_splits_and_its_labels_meaning_is_read_off_the_states():
    rows = [("awake", 1, "train"), ("asleep", 0, "test"), (None, 0, "test"), ("awake", None, None)]
    names = ("vigilance", "sleep_label", "sleep_split")
    cohort = tables([{"duration": 60} | dict(zip(names, row, strict=True)) for row in rows])
    labels = task("omni-sleep").label(cohort)
    assert (as_text(labels), labels.split.tolist()[:3]) == ("011.", ["train", "test", "test"])
    cohort.recordings.loc[1, "sleep_label"] = 1
    with pytest.raises(InputError, match="sleep_label disagrees"):
        task("omni-sleep").label(cohort)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("onset-zone", "needs the fact soz"),
        ("omni-hfo", "--spec omni-ieeg-waveforms"),
        ("omni-channel-rate", "--spec omni-ieeg-hfo"),
        ("seizure-detection", "task.unmarked=background"),
    ],
)
def test_a_task_on_other_data_says_what_it_needs(name, message):
    with pytest.raises(InputError, match=message):
        task(name).label(tables([{"duration": 60}]))
