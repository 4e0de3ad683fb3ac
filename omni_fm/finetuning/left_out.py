"""Count false alarms on the seizure-free corpora that ``data.left_out`` keeps out of all fitting.

A model that has learnt to tell its training hospitals apart does well on their test subjects. Only
a hospital that it has never seen shows that. A *method* is the model or a baseline, and a *fold* is
one division into training, validation and test sets. Each fold's model sees the whole corpus.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.evaluation.alarm_results import alarm_results
from omni_fm.evaluation.background import with_seizure_free
from omni_fm.evaluation.seizure_counts import SeizureCounts, count_seizures
from omni_fm.extension.networks import Classifier
from omni_fm.finetuning.fold_scoring import all_outputs
from omni_fm.inference.embedding_cache import EmbeddingCache
from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.model import Model, config_of, transform_of
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.splits.fold import Fold

LeftOutCounts = dict[str, dict[str, SeizureCounts]]  # by corpus, and then by method


def count_left_out(
    fold: Fold,
    model: Model,
    model_folder: Path,
    baseline_windows: ShardExamples,
    embeddings: EmbeddingCache,
) -> LeftOutCounts:
    """Run a fold's saved model and baselines over each left-out corpus."""
    cohort = fold.labelled.cohort
    corpora = cohort.recordings["dataset"].to_numpy()
    assert isinstance(model.network, Classifier)
    counts = {}
    for corpus in np.unique(corpora[np.flatnonzero(fold.left_out_recordings)]):
        recordings = (corpora == corpus) & fold.left_out_recordings
        labelled = with_seizure_free(fold.labelled, recordings, "data.left_out")
        rows = np.flatnonzero(recordings[labelled.recording_of_window])
        source = ShardSource(cohort.shards, recordings, transform_of(model))
        windows = ShardExamples(source, baseline_windows.ranks, rows)
        probabilities = embeddings.probabilities(model.network, windows)
        config = config_of(model)
        outputs = all_outputs(model_folder, config, probabilities, baseline_windows.at(rows))
        counts[corpus] = count_seizures(labelled, rows, outputs, within_subjects=False)
    return counts


def pool_left_out(folds: Sequence[LeftOutCounts]) -> LeftOutCounts:
    """Add up the folds' counts, so that each rate is the mean over the folds' models."""
    return {
        corpus: {
            method: SeizureCounts.pooled([fold[corpus][method] for fold in folds])
            for method in by_method
        }
        for corpus, by_method in folds[0].items()
    }


def left_out_results(counts: LeftOutCounts) -> Mapping[str, Any]:
    """Return the entry ``left_out`` of ``results.json``: the alarms by corpus and by method."""
    return {corpus: alarm_results(by_method) for corpus, by_method in counts.items()}
