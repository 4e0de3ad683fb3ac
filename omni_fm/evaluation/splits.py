"""Divides recordings into training, validation and test, always by whole people."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError, listing

PARTS = ("train", "validation", "test")


@dataclass(frozen=True)
class Split:
    """``parts`` holds, for each recording, one of PARTS, or "" if it is not used."""

    parts: np.ndarray
    official: bool

    def __getitem__(self, part: str) -> np.ndarray:
        return self.parts == part


def _draw(strata: pd.Series, share: float, seed: int, purpose: int) -> list[str]:
    """Choose a share of the people (the index), spread evenly over their strata.

    At least one is chosen if the share is above 0, and at least one is left.
    """
    count = min(max(round(share * len(strata)), int(share > 0)), len(strata) - 1)
    if count <= 0:
        return []
    random = np.random.default_rng([seed, purpose])
    ordered = strata.sort_index().iloc[random.permutation(len(strata))].sort_values(kind="stable")
    picks = (np.arange(count) + random.random()) * len(strata) / count
    return list(ordered.index[picks.astype(int)])


def _keep_back(
    parts: np.ndarray, person: pd.Series, strata: pd.Series, part: str, share: float, seed: int
) -> None:
    candidates = strata[strata.index.isin(person[parts == "train"])]
    chosen = _draw(candidates, share, seed, PARTS.index(part))
    parts[(parts == "train") & person.isin(chosen).to_numpy()] = part


def pretraining_split(
    stated: pd.Series, person: pd.Series, usable: np.ndarray, share: float, seed: int
) -> Split:
    """Leave out everyone with a test recording, and keep some people back for validation."""
    parts = np.where(usable, "train", "").astype(object)
    for part in ("validation", "test"):
        parts[usable & person.isin(person[stated == part]).to_numpy()] = part
    if not (parts == "train").any():
        raise InputError(
            "Every subject of these shard sets is in the official test or validation split, and "
            "so is kept out of pretraining. To pretrain on them anyway, set data.split=all."
        )
    if not (parts == "validation").any():
        _keep_back(parts, person, pd.Series(0, person.unique()), "validation", share, seed)
    return Split(parts, bool((parts == "test").any()))


def task_split(
    stated: pd.Series,
    person: pd.Series,
    class_counts: np.ndarray,
    test: float,
    validation: float,
    seed: int,
) -> Split:
    """Follow the official split, or draw one. ``class_counts`` is (recordings, classes)."""
    labelled = class_counts.any(axis=1)
    parts = np.where(labelled, stated.fillna("train").to_numpy(object), "")
    official = bool((parts == "test").any())
    # People are alike if they have the same classes, and the same one most often.
    totals = pd.DataFrame(class_counts).groupby(person.to_numpy()).sum()
    strata = (totals > 0).astype(int).astype(str).agg("".join, axis=1)
    strata += "/" + totals.idxmax(axis=1).astype(str)
    if not official:
        _keep_back(parts, person, strata, "test", test, seed)
    if not ((parts == "train").any() and (parts == "test").any()):
        raise InputError(
            f"The labelled windows ({listing(person[labelled].unique(), 3)}) cannot be divided "
            "into training and test subjects. Add a subject. To test within one subject, mark "
            "recordings as train and test in a column `split` of tables.recordings, and set "
            "data.allow_leakage=true."
        )
    if not (parts == "validation").any():
        with_validation = parts.copy()
        _keep_back(with_validation, person, strata, "validation", validation, seed)
        # Validation is not worth a class that training would lose to it.
        classes = (class_counts[p == "train"].any(axis=0) for p in (parts, with_validation))
        if np.array_equal(*classes):
            parts = with_validation
    return Split(parts, official)
