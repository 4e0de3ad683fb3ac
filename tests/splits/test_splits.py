from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from omni_fm import InputError
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension import Labels
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits.population import PARTS
from omni_fm.splits.pretraining import pretraining_split
from omni_fm.splits.schemes import make_folds

RECORDINGS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 2)), min_size=2, max_size=40)


def labelled(recordings, stride=1.0, window=1.0, **facts):
    """Each recording is a person's number, and the classes of its windows in order of time."""
    names = [f"p{person}" for person, _ in recordings]
    targets = [np.atleast_1d(classes) for _, classes in recordings]
    table = pd.DataFrame({"dataset": "d", "subject": names, "split": None, "window": window})
    table = table.assign(recording=[f"r{n}" for n in table.index], duration=0.0).assign(**facts)
    onsets = np.concatenate([stride * np.arange(len(classes)) for classes in targets])
    subjects = table[["dataset", "subject"]].drop_duplicates()
    cohort = SimpleNamespace(
        recordings=table,
        identities=pd.DataFrame({"name": names, "person": names, "person_name": names}),
        shards=SimpleNamespace(index=pd.DataFrame({"onset": onsets}), subjects=subjects),
    )
    cohort.recording_column = partial(Cohort.recording_column, cohort)
    flat = np.concatenate(targets)
    recording = np.repeat(table.index, list(map(len, targets))).to_numpy()
    return LabelledWindows(None, cohort, Labels("abc", flat, scored=flat >= 0), recording)


def folds(recordings, facts=None, **data):
    return make_folds(labelled(recordings, **facts or {}), FinetuneData(**data))


@given(RECORDINGS, st.floats(0.01, 0.99), st.floats(0, 0.99), st.integers(0, 5))
def test_no_person_is_in_two_parts_and_the_order_of_recordings_does_not_matter(
    recordings, test, validation, seed
):
    assume(len({person for person, _ in recordings}) > 1)

    def parts_by_person(listed):
        (fold,) = folds(listed, test=test, validation=validation, seed=seed)
        trained = {label for (_, label), part in zip(listed, fold.parts, strict=True) if part == 0}
        assert trained == {label for _, label in listed}
        return {(person, part) for (person, _), part in zip(listed, fold.parts, strict=True)}

    found = parts_by_person(recordings)
    assert len(found) == len({person for person, _ in found})
    assert found == parts_by_person(recordings[::-1])


@given(RECORDINGS, st.sampled_from(["k-fold", "leave-subject-out"]), st.integers(0, 5))
def test_folds_test_each_recording_once_on_people_that_they_are_not_fitted_to(
    recordings, split, seed
):
    people = np.array([person for person, _ in recordings])
    assume(len(set(people)) >= 5)
    found = folds(recordings, split=split, seed=seed)
    assert len(found) == (5 if split == "k-fold" else len(set(people)))
    assert (sum(fold.recording_mask("test") for fold in found) == 1).all()
    for fold in found:
        assert sum(len(set(people[fold.recording_mask(part)])) for part in PARTS) == len(
            set(people)
        )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("split", ["hold-out", "k-fold"])
def test_a_drawn_split_keeps_the_classes_shares(split, seed):
    classes = np.array([0] * 40 + [1] * 10)
    for fold in folds(list(enumerate(classes)), split=split, validation=0.25, seed=seed):
        counts = [np.bincount(classes[fold.recording_mask(part)]).tolist() for part in PARTS]
        assert counts == [[24, 6], [8, 2], [8, 2]]


def test_a_person_in_two_corpora_does_not_train_while_either_is_left_out():
    recordings = [(0, 0), (0, 1), (1, [0, 1]), (2, [0, 1])]
    facts = {"site": list("xyxy")}
    found = folds(recordings, facts, split="leave-corpus-out", corpus="site", validation=0)
    assert {fold.held_out: fold.parts.tolist() for fold in found} == {
        "x": [2, -1, 2, 0],
        "y": [-1, 2, 0, 2],
    }


@pytest.mark.parametrize("asked", ["openieeg", "Open-iEEG", "2", 2])
def test_one_fold_is_chosen_by_its_number_or_by_what_it_holds_out(asked):
    recordings, facts = [(n, [0, 1]) for n in range(3)], {"site": ["Zurich", "Open-iEEG", "HUP"]}
    (fold,) = folds(recordings, facts, split="leave-corpus-out", corpus="site", fold=asked)
    assert fold.held_out == "Open-iEEG"


def test_pretraining_leaves_out_every_recording_of_a_test_person():
    stated, person = pd.Series(["test", "train", "train", None]), pd.Series(list("aabc"))
    split = pretraining_split(stated, person, np.ones(4, bool), 0, 0)
    assert list(split.parts) == ["test", "test", "train", "train"]


def in_time(recordings, facts=None, **data):
    (fold,) = folds(recordings, facts, split="chronological", **data)
    return "".join("tvX."[part] for part in fold.parts)


def test_a_split_in_time_cuts_halfway_between_seizures():
    line = [int(c) for c in "0011000011000000110000"]
    assert in_time([(0, line)]) == "ttttttvvvvvvvXXXXXXXXX"
    assert in_time([(0, line)], gap=2) == "tttt..vvvvv..XXXXXXXXX"
    assert in_time([(0, line)], {"window": 2.0}, validation=0) == "tttttttttttt.XXXXXXXXX"


def test_time_follows_the_fact_order_and_else_the_numbers_in_names():
    recordings = [(0, [0, 1, 0])] * 2
    assert in_time(recordings, {"order": [2.0, 1.0]}) == "XXXttt"
    assert in_time(recordings, {"recording": ["r10", "r9"]}) == "XXXttt"
    with pytest.raises(InputError, match="Only some recordings of p0"):
        in_time(recordings, {"order": [2.0, np.nan]})


@given(
    st.lists(st.integers(0, 1), min_size=2, max_size=60),
    st.sampled_from([1.0, 2.5]),
    st.floats(0.05, 0.9),
    st.floats(0, 0.9),
)
def test_in_time_no_sample_and_no_episode_is_in_two_parts(line, window, test, validation):
    assume(0 < sum(line) < len(line) / 2)
    parts = in_time([(0, line)], {"window": window}, test=test, validation=validation)
    kept = [(at, "tvX".index(part)) for at, part in enumerate(parts) if part != "."]
    for (first, before), (second, after) in pairwise(kept):
        assert before <= after
        if before != after:
            assert first + window <= second
            assert not all(line[first : second + 1])


def test_few_labels_are_nested_and_come_recording_by_recording():
    (fold,) = folds([(n, [0] * 10 + [1] * 4) for n in range(6)], validation=0)
    targets, recording = fold.labelled.targets, fold.labelled.recording_of_window
    few, more = (fold.labelled_rows("train", FinetuneData(label_fraction=f), 0) for f in (0.1, 0.5))
    assert [np.bincount(targets[rows]).tolist() for rows in (few, more)] == [[5, 2], [25, 10]]
    assert set(few) < set(more)
    assert [len(set(recording[rows])) for rows in (few, more)] == [1, 3]
    assert np.bincount(targets[fold.labelled_rows("train", FinetuneData(shots=2), 0)]).tolist() == [
        20,
        8,
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"folds": 3}, "needs data.split=k-fold"),
        ({"split": "k-fold"}, "3 subject.*lower data.folds"),
        ({"split": "official"}, "no official split"),
        ({"split": "leave-corpus-out"}, "has only one value"),
        ({"split": "leave-subject-out", "fold": 4}, "only 3 folds"),
        ({"split": "leave-subject-out", "fold": 0}, "only 3 folds"),
        ({"split": "leave-subject-out", "fold": "nobody"}, "unknown held-out group"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        folds([(n, [0, 1]) for n in range(3)], **data)


def transferred(source, target, facts=None, **data):
    windows = labelled([(0, source), (1, target)], **facts or {})
    windows.cohort.named = lambda patterns: np.array([False, True])
    (fold,) = make_folds(
        windows, FinetuneData(split="transfer", target="p1", **{"validation": 0} | data)
    )
    masks = {part: fold.window_mask(part) for part in PARTS} | {"given": fold.training_mask}
    assert masks["train"][: len(source)].all()
    return {name: np.flatnonzero(mask[len(source) :]) for name, mask in masks.items()}


def test_a_transfer_labels_the_first_of_each_class_and_tests_on_the_rest():
    target = [0] * 10 + [1] * 10 + [0] * 10
    found = transferred([0, 1], target, target_labels=0.15, target_signal=0)
    assert found["train"].tolist() == found["given"].tolist() == [0, 1, 2, 10, 11]
    assert len(found["test"]) == 25
    found = transferred([0, 1], target)
    assert (len(found["train"]), found["given"].tolist()) == (0, list(range(6)))
    assert found["test"].tolist() == list(range(6, 30))


@given(
    st.lists(st.integers(-1, 2), min_size=2, max_size=60),
    st.floats(0, 0.9),
    st.floats(0.01, 0.9),
    st.sampled_from([0.25, 1]),
    st.sampled_from([0, 2]),
    st.sampled_from([0, 0.4]),
)
def test_no_test_window_of_a_transfer_is_near_one_that_is_fitted_on(
    target, labels, signal, stride, gap, validation
):
    assume(max(target) >= 0)
    data = {"target_labels": labels, "target_signal": signal, "gap": gap, "validation": validation}
    found = transferred([0, 1], target, {"stride": stride}, **data)
    fitted = np.union1d(found["given"], found["validation"])
    for later, earlier in [(found["test"], fitted), (found["validation"], found["train"])]:
        assert (stride * np.abs(later[:, None] - earlier) >= 1 + gap).all()
    if not labels:
        other = transferred([0, 1], [0] * len(target), {"stride": stride}, **data)
        assert all(np.array_equal(rows, other[name]) for name, rows in found.items())
