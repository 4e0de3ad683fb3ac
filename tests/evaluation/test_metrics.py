import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as sklearn
from sklearn.calibration import calibration_curve

from omni_fm.evaluation import events, metrics, resampling, thresholds


def made(classes, size=300):
    """The probabilities are rounded, so that many tie."""
    random = np.random.default_rng(0)
    targets = random.integers(classes, size=size)
    counts = random.multinomial(8, random.dirichlet(np.ones(classes), size))
    return targets, (counts + 2 * np.eye(classes)[targets]) / 10


@pytest.mark.parametrize("classes", [2, 4])
def test_scores_equal_scikit_learns_on_each_resample(classes):
    (targets, probabilities), subjects = made(classes), np.arange(300) % 7
    weights = resampling.subject_weights(7)[:4]
    draws = metrics.score(targets, probabilities, probabilities.argmax(1), subjects, weights)
    for number, times in enumerate(weights.astype(int)):
        rows = np.arange(300).repeat(times[subjects])
        true, said = targets[rows], probabilities[rows].argmax(1)
        ranked = probabilities[rows, 1] if classes == 2 else probabilities[rows]
        expected = {
            "accuracy": sklearn.accuracy_score(true, said),
            "balanced_accuracy": sklearn.balanced_accuracy_score(true, said),
            "macro_f1": sklearn.f1_score(true, said, average="macro"),
            "macro_precision": sklearn.precision_score(true, said, average="macro"),
            "auc": sklearn.roc_auc_score(true, ranked, multi_class="ovr"),
        }
        if classes == 2:
            specificity, sensitivity = sklearn.recall_score(true, said, average=None)
            expected |= {"sensitivity": sensitivity, "specificity": specificity}
            expected["f1"] = sklearn.f1_score(true, said)
            expected["precision"] = sklearn.precision_score(true, said)
            expected["average_precision"] = sklearn.average_precision_score(true, ranked)
        assert {name: values[number] for name, values in draws.items()} == pytest.approx(expected)
    assert metrics.confusion(true, said, classes) == sklearn.confusion_matrix(true, said).tolist()


def test_with_one_class_the_scores_that_need_two_are_undefined():
    scores = metrics.unweighted(np.zeros(4, int), np.full((4, 2), 0.5), np.array([0, 0, 0, 1]))
    defined = {name: value for name, value in scores.items() if value is not None}
    assert defined == {"accuracy": 0.75, "specificity": 0.75}


@pytest.mark.parametrize("classes", [2, 3])
def test_calibration_equals_scikit_learns(classes):
    targets, probabilities = made(classes)
    found = metrics.calibration(targets, probabilities)
    assert found["brier"] == pytest.approx(sklearn.brier_score_loss(targets, probabilities))
    right = targets == (1 if classes == 2 else probabilities.argmax(1))
    stated = probabilities[:, 1] if classes == 2 else probabilities.max(1)
    frequency, probability = calibration_curve(right, stated, n_bins=10)
    bins = pd.DataFrame(found["bins"])
    np.testing.assert_allclose(bins[["frequency", "probability"]].T, [frequency, probability])
    assert found["ece"] == pytest.approx(
        np.average(abs(frequency - probability), weights=bins["count"])
    )


@pytest.mark.parametrize(
    ("rule", "merit"), [("youden", sklearn.balanced_accuracy_score), ("f1", sklearn.f1_score)]
)
def test_no_other_threshold_does_better(rule, merit):
    targets, probabilities = made(2)
    chosen = thresholds.choose(targets, probabilities[:, 1], rule)
    best = max(merit(targets, probabilities[:, 1] >= t) for t in np.unique(probabilities))
    assert merit(targets, thresholds.decide(probabilities, chosen)) == pytest.approx(best)
    assert thresholds.choose(np.array([0, 1, -1]), np.array([0.2, 0.6, 0.3]), rule) == 0.4


@pytest.mark.parametrize("size", [2, 8])
def test_intervals_cover_the_truth_and_the_test_is_students(size):
    random, weights, covered = np.random.default_rng(0), resampling.subject_weights(size), []
    for values in random.normal(0, 0.01, (600, size)):
        low, high = resampling.interval(weights @ values / size, size, "auc", is_difference=True)
        covered.append(low < 0 < high)
    assert 0.93 < np.mean(covered) < 0.97
    expected = stats.ttest_1samp(values, 0).pvalue
    assert resampling.p_value(weights @ values / size, size) == pytest.approx(expected, rel=0.1)
    assert resampling.interval(np.ones(1001), 1, "auc") is None
    assert resampling.holm([0.04, None, 0.01, 0.03]) == pytest.approx([0.06, None, 0.03, 0.06])


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 40), st.integers(1, 9)), min_size=1))
def test_merged_spans_cover_the_same_seconds_and_do_not_touch(spans):
    table = pd.DataFrame([(g, a, a + n) for g, a, n in spans], columns=["group", "onset", "end"])
    joined = events.merged(table, ["group"])

    def seconds(table):
        return {(g, second) for g, a, b in table.to_numpy() for second in range(a, b)}

    assert seconds(joined) == seconds(table)
    assert len(joined) == sum((g, second - 1) not in seconds(table) for g, second in seconds(table))
