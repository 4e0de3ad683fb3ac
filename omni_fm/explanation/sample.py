"""Draw the windows that ``explain`` looks at, evenly over the corpora and the classes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from omni_fm.evaluation import leakage
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import label
from omni_fm.extension.errors import InputError
from omni_fm.models.config import ModelConfig
from omni_fm.recipes.schemas import ExplainRecipe
from omni_fm.shards.people import recording_of_rows

_MIN_WINDOWS = 10
_MAX_CANDIDATES = 10**6
_INDEX_COLUMNS = ["dataset", "subject", "recording", "channel", "onset"]


@dataclass(frozen=True)
class Sample:
    """The drawn windows.

    Attributes
    ----------
    table : DataFrame
        Each window's ``row`` and columns in the shard sets' index, its ``corpus``, its ``person``
        and, with a task, its ``class``. Corpora and classes take turns, so the first few rows are
        as even as the whole.
    recordings : ndarray of bool
        Marks the recordings that the windows are from.
    notes : list of str
    """

    table: pd.DataFrame
    recordings: np.ndarray
    notes: list[str]


def draw_sample(cohort: Cohort, recipe: ExplainRecipe, config: ModelConfig) -> Sample:
    recording_of_window = recording_of_rows(cohort.shards)
    labelled = label(recipe.task, cohort) if recipe.task else None
    eligible = labelled.targets >= 0 if labelled else cohort.usable[recording_of_window]

    notes = []
    fitted = leakage.seen_in(config.seen, cohort.identities).get("fine-tuning")
    if fitted is not None and (eligible & fitted[recording_of_window]).any():
        unseen = eligible & ~fitted[recording_of_window]
        if recipe.data.split == "unseen" and unseen.sum() >= _MIN_WINDOWS:
            eligible = unseen
            notes.append("The subjects that the model was fine-tuned on are left out.")
        else:
            notes.append(
                "LEAKAGE: the model was fine-tuned on subjects that are shown here. Their classes "
                "will look further apart than those of new subjects."
            )
    n_eligible = int(eligible.sum())
    if n_eligible < _MIN_WINDOWS:
        raise InputError(
            f"explain needs {_MIN_WINDOWS} windows or more, and the selection leaves {n_eligible}."
        )

    random = np.random.default_rng(recipe.seed)
    rows = random.choice(np.flatnonzero(eligible), min(n_eligible, _MAX_CANDIDATES), replace=False)
    corpora = (
        cohort.recording_column(recipe.data.corpus, "data.corpus").fillna("unknown").astype(str)
    )
    table = pd.DataFrame(
        {
            "row": rows,
            "corpus": corpora.to_numpy()[recording_of_window[rows]],
            "person": cohort.identities["person_name"].to_numpy()[recording_of_window[rows]],
        }
    )
    if labelled:
        table["class"] = np.array(labelled.classes)[labelled.targets[rows]]
        table = _round_robin(table, ["corpus", "class"])
    table = _round_robin(table, ["corpus"]).head(recipe.windows).reset_index(drop=True)
    index_rows = cohort.shards.index.iloc[table["row"]][_INDEX_COLUMNS].reset_index(drop=True)
    counts = np.bincount(recording_of_window[table["row"]], minlength=len(cohort.recordings))
    return Sample(pd.concat([table, index_rows], axis=1), counts > 0, notes)


def _round_robin(table: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """Order the rows so that the groups take turns."""
    return table.iloc[table.groupby(groups).cumcount().to_numpy().argsort(kind="stable")]
