"""Lays out a transfer's source and target among the embeddings, for its report."""

from pathlib import Path

import numpy as np
import pandas as pd

from omni_fm.evaluation.folds import Fold
from omni_fm.explanation.layout import flat_map
from omni_fm.extension.networks import Encoder
from omni_fm.report.transfer import MAP
from omni_fm.storage import atomic
from omni_fm.workflows.examples import ShardExamples

_OF_EACH = 100  # windows of one side and class


def map_transfer(
    out: Path, fold: Fold, encoder: Encoder, windows: ShardExamples, seed: int
) -> None:
    labelled = fold.labelled
    source, tested = fold.windows("train") & ~np.asarray(fold.target), fold.windows("test")
    rows = np.flatnonzero((source | tested) & (labelled.targets >= 0))
    table = pd.DataFrame({"row": rows, "target": tested[rows], "class": labelled.targets[rows]})
    table = table.sample(frac=1, random_state=0).groupby(["target", "class"]).head(_OF_EACH)
    embeddings = windows.at(table["row"].to_numpy()).apply(encoder, encoder.embed, "embedding")
    if windows.ranks.is_first:
        x, y = flat_map(embeddings, seed).T
        table = table.assign(x=x, y=y, **{"class": np.array(labelled.classes)[table["class"]]})
        with atomic(out / MAP) as temporary, temporary.open("wb") as file:
            table.to_parquet(file, index=False)
