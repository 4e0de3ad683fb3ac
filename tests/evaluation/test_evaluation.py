import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn import metrics as sklearn

from omni_fm.evaluation import metrics
from omni_fm.evaluation.splits import PARTS, pretraining_split, task_split

RECORDINGS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 2)), min_size=2, max_size=40)


@given(RECORDINGS, st.floats(0.01, 0.99), st.floats(0, 0.99), st.integers(0, 5))
def test_no_person_is_in_two_parts_and_the_order_of_recordings_does_not_matter(
    recordings, test, validation, seed
):
    assume(len({person for person, _ in recordings}) > 1)

    def parts_by_person(listed):
        person = pd.Series([f"p{number}" for number, _ in listed])
        counts = np.eye(3, dtype=int)[[label for _, label in listed]]
        split = task_split(pd.Series([None] * len(listed)), person, counts, test, validation, seed)
        return set(zip(person, split.parts, strict=True))

    found = parts_by_person(recordings)
    assert len(found) == len({person for person, _ in found})
    assert {"train", "test"} <= {part for _, part in found} <= set(PARTS)
    assert found == parts_by_person(recordings[::-1])


@pytest.mark.parametrize("seed", range(5))
def test_a_drawn_split_keeps_the_classes_shares(seed):
    counts = np.eye(2, dtype=int)[[0] * 40 + [1] * 10]
    split = task_split(
        pd.Series([None] * 50), pd.Series(map(str, range(50))), counts, 0.2, 0.25, seed
    )
    assert [counts[split[part]].sum(0).tolist() for part in PARTS] == [[24, 6], [8, 2], [8, 2]]


def test_pretraining_leaves_out_every_recording_of_a_test_person():
    stated, person = pd.Series(["test", "train", "train", None]), pd.Series(list("aabc"))
    split = pretraining_split(stated, person, np.ones(4, bool), 0, 0)
    assert list(split.parts) == ["test", "test", "train", "train"]


@pytest.mark.parametrize("classes", [2, 4])
def test_scores_equal_scikit_learns(classes):
    random = np.random.default_rng(0)
    targets = random.integers(classes, size=300)
    probabilities = 0.8 * random.dirichlet(np.ones(classes), 300) + 0.2 * np.eye(classes)[targets]
    predicted = probabilities.argmax(1)
    ranked = probabilities[:, 1] if classes == 2 else probabilities
    expected = {
        "accuracy": sklearn.accuracy_score(targets, predicted),
        "balanced_accuracy": sklearn.balanced_accuracy_score(targets, predicted),
        "macro_f1": sklearn.f1_score(targets, predicted, average="macro"),
        "auc": sklearn.roc_auc_score(targets, ranked, multi_class="ovr"),
    }
    if classes == 2:
        specificity, sensitivity = sklearn.recall_score(targets, predicted, average=None)
        expected |= {"sensitivity": sensitivity, "specificity": specificity}
        expected["f1"] = sklearn.f1_score(targets, predicted)
    assert metrics.score(targets, probabilities, predicted) == pytest.approx(expected)
    matrix = sklearn.confusion_matrix(targets, predicted).tolist()
    assert metrics.confusion(targets, predicted, classes) == matrix


def test_with_one_class_the_scores_that_need_two_are_undefined_with_the_reason():
    targets = np.zeros(4, int)
    scores = metrics.score(targets, np.full((4, 2), 0.5), np.array([0, 0, 0, 1]))
    defined = {name: value for name, value in scores.items() if value is not None}
    assert defined == {"accuracy": 0.75, "specificity": 0.75}
    assert "only the class calm" in metrics.absent_classes(targets, ["calm", "seizure"])[0]
