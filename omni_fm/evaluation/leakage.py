"""The leakage guard: refuse to score a model on people whose signals it was trained on.

``identities`` is always the table of ``omni_fm.shards.people``, with a row for each recording, and
every mask has one value for each of its rows.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import same_person
from omni_fm.extension.errors import InputError, listing
from omni_fm.models.config import SeenSubjects


def aliases(identities: pd.DataFrame) -> set[str]:
    """Return every name and key by which these recordings' people could be recognised later."""
    return set(_all_names(identities))


def seen_in(seen: SeenSubjects, identities: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each stage of a model's training, mark the recordings of the people that it saw."""
    hashes = _all_names(identities).map(seen.hash)

    def recordings_with(wanted: list[str]) -> np.ndarray:
        return identities.index.isin(hashes.index[hashes.isin(wanted)])

    marks_by_stage = {stage: recordings_with(wanted) for stage, wanted in seen.hashes.items()}
    for stage, corpora in seen.corpora.items():
        marks = _in_corpora(corpora, identities)
        if stage == "fine-tuning":
            marks &= ~recordings_with(seen.held_out)
        marks_by_stage[stage] = marks | marks_by_stage.get(stage, False)
    person = identities["person"]
    return {stage: same_person(person, marks) for stage, marks in marks_by_stage.items()}


def seen_among(
    seen: SeenSubjects, identities: pd.DataFrame, tested: np.ndarray
) -> dict[str, np.ndarray]:
    """For each stage of a model's training, mark the test recordings of people that it saw."""
    return {stage: marks & tested for stage, marks in seen_in(seen, identities).items()}


def on_both_sides(
    identities: pd.DataFrame,
    fitted: np.ndarray,
    tested: np.ndarray,
    within_subjects: bool,
    allowed: bool,
) -> np.ndarray:
    """Mark the test recordings whose signal or person is also fitted on, or refuse them.

    A split ``within_subjects`` has people, and may have one recording, on both sides on purpose.
    There, only a second copy of a signal is leakage.
    """
    is_copy = identities["signal"].where(fitted | tested).duplicated(keep=False).to_numpy()
    rules = [("signal", tested & is_copy, "hold the same signal")]
    if not within_subjects:
        rules.append(("person", tested, "are from one person"))
    leaks = np.full(len(identities), False)
    for column, suspects, relation in rules:
        leaks |= suspects & identities[column].isin(identities[column][fitted]).to_numpy()
        if leaks.any() and not allowed:
            example = identities[leaks].iloc[-1]
            related = identities[
                (identities[column] == example[column])
                & (identities["recording"] != example["recording"])
            ]
            counterpart = related.iloc[fitted[related.index].argmax()]
            names = (row["recording"].replace("//", "/", 1) for row in (counterpart, example))
            raise InputError(
                f"{' and '.join(names)} {relation}, but the first is fitted on and the second is "
                f"tested on ({listing(identities['name'][leaks].unique())} in all). Put them on "
                "one side of the split or, to score with the leakage marked, set "
                "data.allow_leakage=true."
            )
    return leaks


def guard(
    leaks: Mapping[str, np.ndarray], identities: pd.DataFrame, allowed: bool, remedy: str
) -> list[str]:
    """Refuse the test recordings that a stage saw or, if ``allowed``, return a note on them."""
    stages = " and ".join(stage for stage, marks in leaks.items() if marks.any())
    if not stages:
        return []
    names = identities["name"][np.logical_or.reduce(list(leaks.values()))].unique()
    if not allowed:
        raise InputError(
            f"The model would be scored on {listing(names, 20)}, seen in {stages}, which flatters "
            f"it. {remedy} To score it anyway, marked as leakage, set data.allow_leakage=true."
        )
    return [
        f"LEAKAGE: {len(names)} of the test subjects were seen in {stages}. "
        "These scores overstate how the model does on new subjects."
    ]


def _all_names(identities: pd.DataFrame) -> pd.Series:
    """List every name and key of each recording. The index is the recording's position."""
    names = [identities[column] for column in ("normalised_name", "stated_person", "recording")]
    return pd.concat([*names, identities["signal_keys"].explode()]).dropna()


def _in_corpora(corpora: list[str], identities: pd.DataFrame) -> np.ndarray:
    """Mark the recordings whose dataset has a corpus's name as a word, as ``CHB-MIT-1.0.0`` has."""
    letters = (re.sub("[-_ ]", "", corpus) for corpus in corpora)
    any_corpus = "|".join("[-_ ]?".join(map(re.escape, word)) for word in letters)
    matches = re.compile(rf"[^/]*(?<![a-z0-9])({any_corpus})(?![a-z0-9])[^/]*/", re.I).match
    names = identities[["name", "stated_person"]].to_numpy()
    return np.array([bool(matches(name) or matches(stated)) for name, stated in names])
