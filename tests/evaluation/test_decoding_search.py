"""The search for a decoding, on scores whose best setting is known."""

import numpy as np
import pytest
from scipy.special import expit, logit

import omni_fm
from builders import noise, write_edf
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.decoding_search import choose_decoding
from omni_fm.evaluation.labelling import label
from omni_fm.evaluation.seizure_counts import SeizureCounter
from omni_fm.extension.options import Choice
from omni_fm.recipes.schemas import Selection
from omni_fm.recipes.schemas.events import EventSearch


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """Half an hour in windows of 4 s, with seizures from 200 to 240 s and from 800 to 840 s."""
    root = tmp_path_factory.mktemp("search")
    write_edf(root / "in/a.edf", noise(1800, 16, 1, 0), ["Cz"], 16)
    (root / "in/events.csv").write_text("onset,end,label\n200,240,seizure\n800,840,seizure\n")
    keys = ["sfreq=16", "window=4", "source.subject=file", "tables.events=events.csv"]
    omni_fm.shard(root / "in", root / "S", overrides=keys)
    cohort = Cohort(omni_fm.open_shards(root / "S"), Selection())
    return label(Choice(name="seizure-detection"), cohort)


def test_a_tolerated_label_that_no_event_has_is_named(labelled):
    labels = label(Choice(name="seizure-detection", tolerate="postictl"), labelled.cohort).labels
    assert "No event has a label of task.tolerate (postictl)." in labels.notes


def chosen(labelled, **search):
    """Score the seizures 6.1 and 2.1, one window at 1,400 s 4.1, and all others -5."""
    onsets = labelled.cohort.shards.index["onset"]
    scores = np.select(
        [onsets.between(200, 236), onsets.between(800, 836), onsets == 1400], [6.1, 2.1, 4.1], -5
    )
    counter = SeizureCounter(labelled, np.arange(len(onsets)), within_subjects=False)
    probabilities = np.stack([expit(-scores), expit(scores)], axis=1)
    return choose_decoding(counter, probabilities, EventSearch(smoothing=0, **search))


def test_the_threshold_stays_above_a_false_alarm_that_is_not_allowed(labelled):
    assert logit(chosen(labelled, min_duration=0).threshold) == pytest.approx(4.25)


def test_a_least_duration_wins_if_it_lets_the_weak_seizure_be_found(labelled):
    decoding, threshold, _ = chosen(labelled, min_duration=[0, 6])
    assert (decoding.min_duration, threshold) == (6, 0.5)
    assert decoding.operating_points[-1].sensitivity == 1


def test_a_looser_operating_point_admits_the_false_alarm(labelled):
    decoding, threshold, _ = chosen(labelled, min_duration=0, false_alarms=3)
    assert threshold == 0.5
    calm_seconds = 1800 - 2 * (30 + 40 + 60)  # SzCORE excuses 30 s before and 60 s after
    point = decoding.operating_points[-1]
    assert point.false_alarms_per_hour == pytest.approx(3600 / calm_seconds)
    assert point.false_alarm_time == pytest.approx(4 / calm_seconds)
