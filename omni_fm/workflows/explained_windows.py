"""Chooses the windows that ``explain`` looks at."""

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

FEWEST = 10
_MOST_CANDIDATES = 10**6
_COLUMNS = ["dataset", "subject", "recording", "channel", "onset"]


@dataclass(frozen=True)
class Sample:
    """``table`` has each window's ``row``, its place, ``corpus``, ``person`` and any ``class``.

    Any first few of them have the corpora and the classes as evenly as they can.
    """

    table: pd.DataFrame
    recordings: np.ndarray  # marks those that it draws on
    notes: list[str]


def draw(cohort: Cohort, recipe: ExplainRecipe, config: ModelConfig) -> Sample:
    recording = recording_of_rows(cohort.shards)
    usable, classes, notes = cohort.usable[recording], None, []
    if recipe.task:
        labelled = label(recipe.task, cohort)
        usable, classes = labelled.targets >= 0, np.array(labelled.classes)
    taught = leakage.seen_in(config.seen, cohort.who).get("fine-tuning")
    if taught is not None and (usable & taught[recording]).any():
        unseen = usable & ~taught[recording]
        if recipe.data.split == "unseen" and unseen.sum() >= FEWEST:
            usable = unseen
            notes.append("The subjects that the model was fine-tuned on are left out.")
        else:
            notes.append(
                "LEAKAGE: the model was fine-tuned on subjects that are shown here. Their classes "
                "will look further apart than those of new subjects."
            )
    if (count := int(usable.sum())) < FEWEST:
        raise InputError(
            f"explain needs {FEWEST} windows or more, and the selection leaves {count}."
        )

    random = np.random.default_rng(recipe.seed)
    rows = random.choice(np.flatnonzero(usable), min(count, _MOST_CANDIDATES), replace=False)
    table = pd.DataFrame(
        {
            "row": rows,
            "corpus": cohort.fact(recipe.data.corpus, "data.corpus")
            .fillna("unknown")
            .astype(str)
            .to_numpy()[recording[rows]],
            "person": cohort.who["called"].to_numpy()[recording[rows]],
        }
    )
    if classes is not None:
        table["class"] = classes[labelled.targets[rows]]
        table = _in_turn(table, ["corpus", "class"])
    table = _in_turn(table, ["corpus"]).head(recipe.windows).reset_index(drop=True)
    places = cohort.shards.index.iloc[table["row"]][_COLUMNS].reset_index(drop=True)
    used = np.bincount(recording[table["row"]], minlength=len(cohort.who)) > 0
    return Sample(pd.concat([table, places], axis=1), used, notes)


def _in_turn(table: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """Order the rows so that the groups take turns."""
    return table.iloc[table.groupby(groups).cumcount().to_numpy().argsort(kind="stable")]
