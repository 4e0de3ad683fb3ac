"""Decoding and the tally of alarms, against plain loops and masks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from omni_fm.evaluation import events
from omni_fm.evaluation.decoding import ScoreSeries, pool_channels
from omni_fm.models.decoding import Decoding, OperatingPoint
from omni_fm.signals.stretches import stretch_numbers


def moments(scores, onsets=None, track=0):
    """Make windows of 4 s, by default every 2 s."""
    onsets = 2.0 * np.arange(len(scores)) if onsets is None else np.array(onsets, float)
    stretch = stretch_numbers(onsets, stride=2, sfreq=128)
    columns = {"track": track, "stretch": stretch, "onset": onsets, "end": onsets + 4}
    return pd.DataFrame(columns | {"score": np.array(scores, float)})


def decoded(table, level=0.0, **steps):
    decoding = Decoding(**steps)
    found = ScoreSeries.smoothed(table, decoding.smoothing).events(decoding, expit(level))
    return found[["onset", "end"]].to_numpy().tolist()


def decoded_by_loops(scores, level, smoothing, hysteresis, merge, min_duration):
    reach = int(smoothing / 2 // 2)
    scores = [np.mean(scores[max(0, n - reach) : n + reach + 1]) for n in range(len(scores))]
    is_on = [score >= level for score in scores]
    for order in (range(1, len(scores)), range(len(scores) - 2, -1, -1)):
        for n in order:
            is_on[n] |= is_on[n - order.step] and scores[n] >= level - hysteresis
    spans = []
    for n in np.flatnonzero(is_on):
        if spans and 2 * n - spans[-1][1] <= merge:
            spans[-1][1] = 2 * n + 4
        else:
            spans.append([2 * n, 2 * n + 4])
    return [span for span in spans if span[1] - span[0] >= min_duration]


@given(
    stretches=st.lists(
        st.lists(st.integers(-4, 4), min_size=1, max_size=25), min_size=1, max_size=3
    ),
    smoothing=st.sampled_from([0, 4, 10]),
    hysteresis=st.sampled_from([0, 2]),
    merge=st.sampled_from([0, 5, 5000]),
    min_duration=st.sampled_from([0, 8]),
)
def test_each_stretch_is_decoded_as_if_it_were_alone(stretches, **steps):
    level = 0.123  # no mean of these integers is equal to it
    onsets = [100 * k + 2 * n for k, scores in enumerate(stretches) for n in range(len(scores))]
    expected = [
        [100 * k + onset, 100 * k + end]
        for k, scores in enumerate(stretches)
        for onset, end in decoded_by_loops(scores, level, **steps)
    ]
    assert decoded(moments(np.concatenate(stretches), onsets), level, **steps) == expected


def test_hysteresis_extends_an_event_but_starts_none():
    table = moments([-5, -1, 3, -1, -5, -5, -1, -1, -5])
    assert decoded(table) == [[4, 8]]
    assert decoded(table, hysteresis=2) == [[2, 10]]


def test_two_tracks_are_never_joined():
    table = pd.concat([moments([3, 3]), moments([3, 3], onsets=[4, 6], track=1)])
    assert decoded(table, merge=100) == [[0, 6], [4, 10]]


def test_three_active_channels_of_a_hundred_are_not_averaged_away():
    scores = np.r_[np.full(97, -6.0), 5, 6, 7, -6, -4]
    moment = np.r_[np.zeros(100, int), 1, 1]
    order = np.random.default_rng(0).permutation(102)
    assert pool_channels(moment[order], scores[order], 3).tolist() == [6, -5]
    assert pool_channels(moment, scores, None) == pytest.approx([-5.64, -5])


def test_a_stride_between_two_samples_makes_no_gap():
    onsets = np.rint(np.arange(50) * 0.3 * 173.61) / 173.61
    assert not stretch_numbers(onsets, 0.3, 173.61).any()


def test_a_break_without_lost_time_still_ends_a_stretch():
    assert stretch_numbers(np.arange(4.0) * 4, 4, 128, breaks=[0, 8]).tolist() == [0, 0, 1, 1]


def intervals(most):
    edges = st.lists(st.integers(0, 600), unique=True, max_size=2 * most).map(sorted)
    return edges.map(lambda values: np.array(values[: len(values) // 2 * 2], float).reshape(-1, 2))


def mask(spans, before=0, after=0):
    seconds = np.arange(600)[:, None]
    return ((seconds >= spans[:, 0] - before) & (seconds < spans[:, 1] + after)).any(axis=1)


@given(seizures=intervals(2), alarms=intervals(4), tested=intervals(2), tolerated=intervals(2))
def test_the_tallied_times_are_those_of_masks(seizures, alarms, tested, tolerated):
    values, _ = events.tally(seizures, alarms, tested, tolerated, 600)
    seconds = {name: 3600 * value for name, value in zip(events.TALLIES, values, strict=True)}
    calm = mask(tested) & ~mask(seizures, 30, 60) & ~mask(tolerated)
    assert seconds["calm_hours"] == pytest.approx(calm.sum())
    assert seconds["false_hours"] == pytest.approx((calm & mask(alarms)).sum())
    found = mask(tested) & mask(seizures) & mask(alarms)
    assert seconds["found_hours"] == pytest.approx(found.sum())


def test_a_delay_runs_from_the_seizures_onset_to_its_first_alarm():
    seizures = np.array([[100.0, 150], [500, 550], [900, 950]])
    alarms = np.array([[10.0, 20], [112, 120], [140, 150], [895, 910]])
    _, delays = events.tally(seizures, alarms, np.array([[0.0, 1200]]), np.empty((0, 2)), 1200)
    assert delays.tolist() == [12, -5]


def test_only_the_part_of_an_alarm_in_tolerated_time_is_excused():
    no_seizure, tested, tolerated = np.empty((0, 2)), np.array([[0.0, 900]]), np.array([[0.0, 300]])
    for alarm, n_false in ([100.0, 200], 0), ([250.0, 350], 1):
        values, _ = events.tally(no_seizure, np.array([alarm]), tested, tolerated, 900)
        assert values[events.TALLIES.index("false_alarms")] == n_false


def with_points(*points, hours=100):
    keys = ("threshold", "false_alarms_per_hour", "false_alarm_time")
    made = [OperatingPoint(sensitivity=1, **dict(zip(keys, p, strict=True))) for p in points]
    return Decoding(operating_points=made, validation_hours=hours)


def test_the_threshold_stops_falling_at_the_first_that_has_too_many_alarms():
    decoding = with_points((0.9, 0, 0), (0.8, 0.5, 0.001), (0.7, 3, 0.005), (0.6, 0.9, 0.009))
    assert decoding.threshold_for(1) == (0.8, [])
    assert decoding.threshold_for(3) == (0.6, [])


def test_one_endless_alarm_does_not_pass_for_a_low_rate():
    assert with_points((0.9, 0, 0), (0.8, 0.1, 1.0)).threshold_for(1) == (0.9, [])


def test_a_rate_that_validation_cannot_bear_out_gets_a_note():
    assert "too little" in with_points((0.9, 0, 0), hours=2).threshold_for(0.1)[1][0]
    assert "No threshold" in with_points((0.9, 5, 0)).threshold_for(1)[1][0]
