"""Draw the windows that ``explain`` looks at, evenly over the corpora and the classes.

The windows come from *shard sets*, which are folders of stored windows. Their *index* is a table
with one row for each window, and a window is known by its *row* number. A ``Cohort`` holds the
recordings of the shard sets, and its mask ``usable`` marks those that the user selected. The
*recipe* holds the user's settings, and its *task*, if it has one, gives the windows their classes.
"""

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
_MAX_CANDIDATES = 10**6  # the balanced sample is taken from at most this many random windows
_INDEX_COLUMNS = ["dataset", "subject", "recording", "channel", "onset"]


@dataclass(frozen=True)
class Sample:
    """The drawn windows.

    Attributes
    ----------
    table : DataFrame
        One entry for each drawn window, with these columns:

        - ``row``: the window's row number in the index.
        - ``corpus``, ``person``: the corpus and the person that the window is from.
        - ``class``: the name of the window's class. This column exists only with a task.
        - ``dataset``, ``subject``, ``recording``, ``channel``, ``onset``: copied from the index.

        The entries alternate between the corpora and between the classes, so the first few
        entries are balanced too.
    recordings : ndarray of bool, shape (n_recordings,)
        A mask of the cohort's recordings, which is True for those with a drawn window.
    notes : list of str
        Remarks for the user.
    """

    table: pd.DataFrame
    recordings: np.ndarray
    notes: list[str]


def draw_sample(cohort: Cohort, recipe: ExplainRecipe, config: ModelConfig) -> Sample:
    """Draw up to ``recipe.windows`` windows at random, balanced over corpora and classes.

    With a task, only labelled windows are drawn. ``config`` is the model's config, which records
    the subjects that the model was fine-tuned on. By default these subjects are left out, if enough
    windows remain. If they stay in, a note warns of this *leakage*.
    """
    # For each window, the position of its recording. Indexing a mask of recordings with this gives
    # a mask of windows.
    recording_of_window = recording_of_rows(cohort.shards)
    labels = label(recipe.task, cohort) if recipe.task else None
    # `targets` has each window's class as a number, or -1 if the window has no label.
    is_eligible = labels.targets >= 0 if labels else cohort.usable[recording_of_window]

    notes = []
    # A mask of the recordings whose person was used in fine-tuning, or None without a fine-tuning.
    is_seen = leakage.seen_in(config.seen, cohort.identities).get("fine-tuning")
    if is_seen is not None and (is_eligible & is_seen[recording_of_window]).any():
        is_eligible_and_unseen = is_eligible & ~is_seen[recording_of_window]
        if recipe.data.split == "unseen" and is_eligible_and_unseen.sum() >= _MIN_WINDOWS:
            is_eligible = is_eligible_and_unseen
            notes.append("The subjects that the model was fine-tuned on are left out.")
        else:
            notes.append(
                "LEAKAGE: the model was fine-tuned on subjects that are shown here. Their classes "
                "will look further apart than those of new subjects."
            )
    n_eligible = int(is_eligible.sum())
    if n_eligible < _MIN_WINDOWS:
        raise InputError(
            f"explain needs {_MIN_WINDOWS} windows or more, and the selection leaves {n_eligible}."
        )

    random = np.random.default_rng(recipe.seed)
    n_candidates = min(n_eligible, _MAX_CANDIDATES)
    rows = random.choice(np.flatnonzero(is_eligible), n_candidates, replace=False)
    corpus_of_recording = (
        cohort.recording_column(recipe.data.corpus, "data.corpus").fillna("unknown").astype(str)
    )
    table = pd.DataFrame(
        {
            "row": rows,
            "corpus": corpus_of_recording.to_numpy()[recording_of_window[rows]],
            "person": cohort.identities["person_name"].to_numpy()[recording_of_window[rows]],
        }
    )
    # Alternate the classes within each corpus, and then the corpora. The first entries of the
    # table are then a balanced sample.
    if labels:
        table["class"] = np.array(labels.classes)[labels.targets[rows]]
        table = _round_robin(table, ["corpus", "class"])
    table = _round_robin(table, ["corpus"]).head(recipe.windows).reset_index(drop=True)
    index_rows = cohort.shards.index.iloc[table["row"]][_INDEX_COLUMNS].reset_index(drop=True)
    windows_per_recording = np.bincount(
        recording_of_window[table["row"]], minlength=len(cohort.recordings)
    )
    return Sample(pd.concat([table, index_rows], axis=1), windows_per_recording > 0, notes)


def _round_robin(table: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """Reorder a table: the first entry of every group, then the second of every group, etc."""
    return table.iloc[table.groupby(groups).cumcount().to_numpy().argsort(kind="stable")]
