"""The leakage guard: refuse to score a model on people whose signals it was trained on.

``identities`` is a table with one row for each recording, made by ``omni_fm.shards.people``. Its
column ``name`` is ``dataset/subject``, ``person`` is equal for all recordings of one person, and
``signal`` is equal for all copies of one signal. Every mask has one value for each recording.

``SeenSubjects`` is a model's record of whom it was trained on, for each *stage* of training
(pretraining and fine-tuning). It holds hashed names or, for imported weights, the names of whole
corpora.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import same_person
from omni_fm.extension.errors import InputError, listing
from omni_fm.models.config import SeenSubjects


def aliases(identities: pd.DataFrame) -> set[str]:
    """Return all names and signal checksums by which these recordings' people can be recognised."""
    return set(_all_names(identities))


def seen_in(seen: SeenSubjects, identities: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each stage of a model's training, mark the recordings of the people that it saw."""
    hashes = _all_names(identities).map(seen.hash)

    def recordings_with(stage_hashes: list[str]) -> np.ndarray:
        return identities.index.isin(hashes.index[hashes.isin(stage_hashes)])

    marks_by_stage = {
        stage: recordings_with(stage_hashes) for stage, stage_hashes in seen.hashes.items()
    }
    for stage, corpora in seen.corpora.items():
        marks = _in_corpora(corpora, identities)
        if stage == "fine-tuning":
            # These subjects are in the corpus, but are known not to have been fine-tuned on.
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
    """Mark the test recordings whose signal or person is also used to fit the model.

    ``fitted`` and ``tested`` mark the recordings on the two sides of a split. If there is such
    leakage, an ``InputError`` is raised, unless leakage is ``allowed``.

    A split ``within_subjects`` puts each person on both sides on purpose, and may do the same with
    a recording. In that case only a second copy of a signal counts as leakage.
    """
    is_copy = identities["signal"].where(fitted | tested).duplicated(keep=False).to_numpy()
    # Each rule has the column to compare, the recordings to check, and words for the message.
    rules = [("signal", tested & is_copy, "hold the same signal")]
    if not within_subjects:
        rules.append(("person", tested, "are from one person"))
    leaks = np.full(len(identities), False)
    for column, suspects, relation in rules:
        leaks |= suspects & identities[column].isin(identities[column][fitted]).to_numpy()
        if leaks.any() and not allowed:
            # For the message, find one leaking recording and its match among the fitted ones.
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
    """Raise an error if the model has seen test subjects or, if ``allowed``, return a warning.

    ``leaks`` is the result of ``seen_among``. ``remedy`` is a sentence for the error message.
    Without leakage, the returned list is empty.
    """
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
    """List each recording's names and signal checksums, indexed by the recording's position."""
    names = [identities[column] for column in ("normalised_name", "stated_person", "recording")]
    return pd.concat([*names, identities["signal_keys"].explode()]).dropna()


def _in_corpora(corpora: list[str], identities: pd.DataFrame) -> np.ndarray:
    """Mark the recordings whose dataset name contains a corpus's name as a whole word.

    Letter case and separators are ignored, so ``chbmit`` matches ``CHB-MIT-1.0.0``.
    """
    letters = (re.sub("[-_ ]", "", corpus) for corpus in corpora)
    any_corpus = "|".join("[-_ ]?".join(map(re.escape, word)) for word in letters)
    # Names have the form dataset/subject, and only the part before the slash is searched.
    matches = re.compile(rf"[^/]*(?<![a-z0-9])({any_corpus})(?![a-z0-9])[^/]*/", re.I).match
    names = identities[["name", "stated_person"]].to_numpy()
    return np.array([bool(matches(name) or matches(stated)) for name, stated in names])
