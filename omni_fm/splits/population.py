"""Draw whole people for the parts of a split, so that each part gets its share of every class.

The *parts* are train, validation and test. An array called ``parts`` has the name of each
recording's part, or "" for a recording that is not used.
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
    """Say how many of ``total`` to hold out: one at least if the share is above 0, never all."""
    count = round(share * total)
    if share > 0:
        count = max(count, 1)
    return max(0, min(count, total - 1))


def draw_people(strata: pd.Series, share: float, seed: int, part: str) -> list[str]:
    """Choose a share of the people, spread evenly over the strata. ``strata`` is by person."""
    count = held_out_count(len(strata), share)
    if not count:
        return []
    random = np.random.default_rng([seed, PARTS.index(part)])
    people = _shuffled_within(strata, random)
    evenly_spaced = (np.arange(count) + random.random()) * len(strata) / count
    return list(people[evenly_spaced.astype(int)])


@dataclass(frozen=True)
class Population:
    """The people whose recordings a task uses.

    Attributes
    ----------
    person : Series, shape (n_recordings,)
    class_counts : ndarray, shape (n_recordings, n_classes)
        The numbers of labelled windows.
    used : ndarray of bool, shape (n_recordings,)
    seed : int
    """

    person: pd.Series
    class_counts: np.ndarray
    used: np.ndarray
    seed: int

    def testing_on(self, recordings: np.ndarray) -> np.ndarray:
        """Return parts that test on these recordings, and train on everyone who has none."""
        tested = recordings & self.used
        trained = self.used & ~same_person(self.person, tested)
        parts = np.where(trained, "train", "").astype(object)
        parts[tested] = "test"
        return parts

    def hold_out(self, parts: np.ndarray, part: str, share: float) -> np.ndarray:
        """Move a share of the training people to ``part``.

        Training keeps every class. The part gets a further person for a class that it lacks, if
        training can spare one.
        """
        in_training = parts == "train"
        if not in_training.any():
            return parts
        counts = self._counts_by_person(in_training)
        has_class = counts > 0
        drawn = draw_people(_strata(counts), share, self.seed, part)
        random = np.random.default_rng([self.seed, *b"spare"])
        reserves = _shuffled_within(pd.Series(0, has_class.index), random)
        candidates = [*drawn, *reserves] if drawn else []

        people_left = has_class.to_numpy().sum(axis=0)  # in training, for each class
        covered = np.full(has_class.shape[1], False)  # the classes that the part has
        moved: set[str] = set()
        for person, classes in zip(candidates, has_class.loc[candidates].to_numpy(), strict=True):
            is_needed = len(moved) < len(drawn) or (classes & ~covered).any()
            can_be_spared = (people_left[classes] > 1).all()
            if is_needed and can_be_spared and person not in moved:
                moved.add(person)
                people_left = people_left - classes
                covered = covered | classes
        return np.where(in_training & self.person.isin(moved).to_numpy(), part, parts)

    def groups(self, count: int) -> list[np.ndarray]:
        """Deal the people into ``count`` similar groups, and mark each group's recordings."""
        strata = _strata(self._counts_by_person(self.used))
        people = _shuffled_within(strata, np.random.default_rng([self.seed, *b"folds"]))
        return [self.person.isin(people[group::count]).to_numpy() for group in range(count)]

    def _counts_by_person(self, recordings: np.ndarray) -> pd.DataFrame:
        person = self.person[recordings].to_numpy()
        return pd.DataFrame(self.class_counts[recordings]).groupby(person).sum()


def _strata(counts: pd.DataFrame) -> pd.Series:
    """People share a stratum if they have the same classes, and the same one most often."""
    classes_present = (counts > 0).astype(int).astype(str).agg("".join, axis=1)
    return classes_present + "/" + counts.idxmax(axis=1).astype(str)


def _shuffled_within(strata: pd.Series, random: np.random.Generator) -> pd.Index:
    """Order the people by their strata, and at random within each."""
    shuffled = strata.sort_index().iloc[random.permutation(len(strata))]
    return shuffled.sort_values(kind="stable").index
