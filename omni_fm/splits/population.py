"""Draw whole people for the parts of a split, so that each part gets its share of every class.

The *parts* are train, validation and test. An array called ``parts`` has the name of each
recording's part, or "" for a recording that is not used. A *person* is all the subject names that
belong to one human or animal.

The draws are stratified. A *stratum* is a group of people with similar labels, and a Series called
``strata`` is indexed by person and has each person's stratum.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import same_person

PARTS = ("train", "validation", "test")
TRAIN, VALIDATION, TEST = range(len(PARTS))
UNUSED = -1


def part_numbers(parts: np.ndarray) -> np.ndarray:
    """Turn the names of parts into TRAIN, VALIDATION, TEST and UNUSED."""
    return pd.Index(PARTS).get_indexer(parts).astype(np.int8)


def held_out_count(total: int, share: float) -> int:
    """Return ``share * total``, rounded, as the number of things to hold out of training.

    It is at least 1 if the share is above 0. But one thing is always left for training, so the
    count is 0 if ``total`` is 1.
    """
    count = round(share * total)
    if share > 0:
        count = max(count, 1)
    return max(0, min(count, total - 1))


def draw_people(strata: pd.Series, share: float, seed: int, part: str) -> list[str]:
    """Choose a random share of the people, spread evenly over the strata.

    The name of the ``part`` only changes the random seed, so that each part has a draw of its own.
    """
    count = held_out_count(len(strata), share)
    if not count:
        return []
    random = np.random.default_rng([seed, PARTS.index(part)])
    people = _shuffled_within(strata, random)
    # The people are sorted by stratum. Equal steps from a random offset therefore take from each
    # stratum in proportion to its size.
    evenly_spaced = (np.arange(count) + random.random()) * len(strata) / count
    return list(people[evenly_spaced.astype(int)])


@dataclass(frozen=True)
class Population:
    """The people that a split has to divide, with the classes of their windows.

    Attributes
    ----------
    person : Series, shape (n_recordings,)
        The person that each recording is from.
    class_counts : ndarray, shape (n_recordings, n_classes)
        The number of labelled windows of each class in each recording.
    used : ndarray of bool, shape (n_recordings,)
        A mask of the recordings that have a window to learn from or to score.
    seed : int
        The seed of all random draws.
    """

    person: pd.Series
    class_counts: np.ndarray
    used: np.ndarray
    seed: int

    def testing_on(self, recordings: np.ndarray) -> np.ndarray:
        """Return ``parts`` in which the mask ``recordings`` is the test set.

        All other people are in training. Any further recordings of a tested person are not used.
        """
        in_test = recordings & self.used
        in_training = self.used & ~same_person(self.person, in_test)
        parts = np.where(in_training, "train", "").astype(object)
        parts[in_test] = "test"
        return parts

    def hold_out(self, parts: np.ndarray, part: str, share: float) -> np.ndarray:
        """Return new ``parts``, in which a share of the training people has moved to ``part``.

        The last training person who has a class is never moved. If ``part`` would lack a class, one
        more person who has that class is moved, where possible.
        """
        in_training = parts == "train"
        if not in_training.any():
            return parts
        counts = self._counts_by_person(in_training)
        has_class = counts > 0  # a table of shape (n_people, n_classes)
        drawn_people = draw_people(_strata(counts), share, self.seed, part)
        # After the drawn people, try everyone in random order (as one stratum). These reserves
        # replace drawn people who must stay in training, and supply missing classes.
        random = np.random.default_rng([self.seed, *b"spare"])
        reserve_people = _shuffled_within(pd.Series(0, has_class.index), random)
        candidates = [*drawn_people, *reserve_people] if drawn_people else []

        n_people_left = has_class.to_numpy().sum(axis=0)  # in training, for each class
        part_has_class = np.full(has_class.shape[1], False)
        moved_people: set[str] = set()
        candidate_classes = has_class.loc[candidates].to_numpy()
        for person, person_has_class in zip(candidates, candidate_classes, strict=True):
            adds_class = (person_has_class & ~part_has_class).any()
            is_needed = len(moved_people) < len(drawn_people) or adds_class
            can_be_spared = (n_people_left[person_has_class] > 1).all()
            if is_needed and can_be_spared and person not in moved_people:
                moved_people.add(person)
                n_people_left = n_people_left - person_has_class
                part_has_class = part_has_class | person_has_class
        return np.where(in_training & self.person.isin(moved_people).to_numpy(), part, parts)

    def groups(self, count: int) -> list[np.ndarray]:
        """Divide the people into ``count`` similar groups. Return a recording mask for each."""
        strata = _strata(self._counts_by_person(self.used))
        people = _shuffled_within(strata, np.random.default_rng([self.seed, *b"folds"]))
        return [self.person.isin(people[group::count]).to_numpy() for group in range(count)]

    def _counts_by_person(self, recordings: np.ndarray) -> pd.DataFrame:
        """Sum ``class_counts`` for each person, over the recordings in the mask."""
        person = self.person[recordings].to_numpy()
        return pd.DataFrame(self.class_counts[recordings]).groupby(person).sum()


def _strata(counts: pd.DataFrame) -> pd.Series:
    """Name each person's stratum, from the counts of windows by person and class.

    Two people share a stratum if they have the same classes and the same most frequent class. For
    example, "101/2" means that the classes 0 and 2 occur, and that class 2 is the most frequent.
    """
    classes_present = (counts > 0).astype(int).astype(str).agg("".join, axis=1)
    return classes_present + "/" + counts.idxmax(axis=1).astype(str)


def _shuffled_within(strata: pd.Series, random: np.random.Generator) -> pd.Index:
    """Order the people by their strata, and at random within each."""
    shuffled = strata.sort_index().iloc[random.permutation(len(strata))]
    return shuffled.sort_values(kind="stable").index
