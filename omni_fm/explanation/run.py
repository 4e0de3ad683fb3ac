"""Run ``omni-fm explain``: draw a sample of windows, measure the model on them, write a page.

The *recipe* holds the user's settings. The windows come from *shard sets*, which are folders of
stored windows. Their *index* is a table with one row for each window. A ``Cohort`` holds the
recordings of the shard sets, and marks those that the recipe selects as ``usable``.
"""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.digests import digest_values
from omni_fm.evaluation.cohort import Cohort
from omni_fm.explanation.activations import layer_examples
from omni_fm.explanation.attribution import band_attribution
from omni_fm.explanation.layout import corpus_test, tsne_map
from omni_fm.explanation.sample import Sample, draw_sample
from omni_fm.explanation.similarity import cka, feature_similarity
from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Illustrated
from omni_fm.inference.context import notes_without_context
from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.model import Model, config_of, load_model, transform_of
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.logs import RESULTS
from omni_fm.models.config import WEIGHTS
from omni_fm.models.network import device_of, encoder_of
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import ExplainRecipe
from omni_fm.report.explanation import SIMILARITY_THRESHOLD, write_explanation
from omni_fm.runs import open_run
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import sha256, write_json


def run_explanation(
    recipe: ExplainRecipe, model_folders: Mapping[str, Path], shards: ShardSet, out: Path
) -> dict[str, Any]:
    """Explain the first model in ``model_folders``, and compare its embeddings with the others'.

    The page and its tables are written to the folder ``out``. The return value is the content of
    ``results.json``. If the same run has finished there before, its results are returned.
    """
    model_name = next(iter(model_folders))
    cohort = Cohort(shards, recipe.data)
    if invalid_rows := [row for row in recipe.rows if row >= len(shards)]:
        raise InputError(
            f"The setting rows names row {invalid_rows[0]}, but the index ends at "
            f"{len(shards) - 1}."
        )
    model = load_model(model_folders[model_name])
    config, network = config_of(model), model.network
    sample = draw_sample(cohort, recipe, config)
    if transform_of(model).adds_context:  # the encoder also takes statistics of the whole channel
        raise InputError(
            f"The encoder {config.encoder.name} depends on a window's whole channel, and explain "
            "looks at windows alone. See the report of its fine-tuning, or use `omni-fm embed`."
        )
    windows = _sampled_windows(model, cohort, sample)
    table = sample.table

    # With these hashes, open_run refuses a folder whose run had other inputs. The keys are worded
    # for that message.
    digests = {
        "a model": digest_values(*(sha256(path / WEIGHTS) for path in model_folders.values())),
        "the labels": digest_values(table.astype(str).to_numpy(object)),
    }
    recipe_values = recipe.model_dump(mode="json")
    with open_run(out, windows.ranks, "explain", recipe_values, shards, digests) as old_results:
        if old_results:
            return old_results
        embeddings = {
            name: _embed(name, load_model(folder), cohort, sample)
            for name, folder in model_folders.items()
        }
        similarity = feature_similarity(windows, embeddings[model_name])
        shap_values = band_attribution(model, windows, recipe)
        results = {
            "command": "explain",
            "title": f"{config.encoder.name} explained",
            "windows": len(table),
            "counts": {
                column: table[column].value_counts().sort_index().to_dict()
                for column in ("corpus", "class")
                if column in table
            },
            "features": _feature_summary(similarity),
            "cka": _pairwise_cka(embeddings),
            "bands": _band_importances(shap_values),
            "attributed": int(shap_values["row"].nunique()),
            "corpus_test": _corpus_test(embeddings[model_name], table, recipe),
            "notes": [
                *sample.notes,
                *config.cautions(),
                *notes_without_context(network),
                *windows.source.notes(config),
                *_data_notes(cohort, sample, recipe),
                *encoder_of(network).notes,
            ],
        }
        x, y = tsne_map(embeddings[model_name], recipe.seed).T
        examples = list(layer_examples(encoder_of(network), windows, table, recipe))
        # Some networks draw figures of their own.
        figures = network.figures(windows) if isinstance(network, Illustrated) else ()
        table_with_xy = table.assign(x=x, y=y)
        write_explanation(out, results, examples, similarity, shap_values, table_with_xy, figures)
        write_json(out / RESULTS, results)
    return results


def _sampled_windows(model: Model, cohort: Cohort, sample: Sample) -> ShardExamples:
    """Return a reader of the sample's windows, which prepares them as this model needs."""
    source = ShardSource(cohort.shards, cohort.usable, transform_of(model))
    single_process = Ranks(rank=0, size=1, device=device_of(model.network))
    return ShardExamples(source, single_process, sample.table["row"].to_numpy())


def _embed(name: str, model: Model, cohort: Cohort, sample: Sample) -> np.ndarray:
    try:
        embeddings = _sampled_windows(model, cohort, sample).embeddings(model.network)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if not np.isfinite(embeddings).all():
        raise InputError(f"{name} gives embeddings that are not finite. Train it again.")
    return embeddings


def _feature_summary(similarity: pd.DataFrame) -> list[dict[str, Any]]:
    """Give each classic feature's highest similarity, and the share of dimensions similar to it."""
    return [
        {
            "feature": feature,
            "highest": float(by_dimension.max()),
            "share_alike": float((by_dimension > SIMILARITY_THRESHOLD).mean()),
        }
        for feature, by_dimension in similarity.abs().iterrows()
    ]


def _pairwise_cka(embeddings: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Compare the embeddings of each pair of models by centred kernel alignment (CKA)."""
    return [
        {"first": first, "second": second, "cka": cka(embeddings[first], embeddings[second])}
        for first, second in itertools.combinations(embeddings, 2)
    ]


def _band_importances(shap_values: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the mean absolute SHAP value of each frequency band, for each model output."""
    groups = [shap_values["output"], shap_values["band"]]
    return [
        {"output": output, "band": band, "mean_absolute": float(magnitudes.mean())}
        for (output, band), magnitudes in shap_values["value"].abs().groupby(groups, sort=False)
    ]


def _corpus_test(
    embeddings: np.ndarray, table: pd.DataFrame, recipe: ExplainRecipe
) -> dict[str, Any] | None:
    """Test whether the embeddings cluster by corpus. Return None if there is only one corpus."""
    if table["corpus"].nunique() < 2:
        return None
    return corpus_test(
        embeddings, table["corpus"], table["person"], recipe.permutations, recipe.seed
    )


def _data_notes(cohort: Cohort, sample: Sample, recipe: ExplainRecipe) -> Iterator[str]:
    identities = cohort.identities[sample.recordings]  # who each sampled recording is from
    if identities["simulated"].any():
        yield "These data are simulated, in whole or in part, and say nothing about patients."
    if not identities["identified"].all():
        yield (
            "The data do not say which subject each record is from, so each record counts as one "
            "subject."
        )
    if not recipe.task:
        yield "There is no task to give classes. Name one, as in task.name=column task.column=soz."
