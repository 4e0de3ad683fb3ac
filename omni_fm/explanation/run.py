"""Run an explanation: sample windows, take every measure of the model on them, and write a page."""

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
from omni_fm.explanation.layout import corpus_test, flat_map
from omni_fm.explanation.sample import Sample, draw_sample
from omni_fm.explanation.similarity import cka, feature_similarity
from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Illustrated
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
    """Explain the first of the named models, and compare it with the rest. Return the results."""
    model_name = next(iter(model_folders))
    cohort = Cohort(shards, recipe.data)
    if beyond_the_end := [row for row in recipe.rows if row >= len(shards)]:
        raise InputError(f"rows has {beyond_the_end[0]}, and the index ends at {len(shards) - 1}.")
    model = load_model(model_folders[model_name])
    config, network = config_of(model), model.network
    sample = draw_sample(cohort, recipe, config)
    if transform_of(model).adds_context:
        raise InputError(
            f"The encoder {config.encoder.name} depends on a window's whole channel, and explain "
            "looks at windows alone. See the report of its fine-tuning, or use `omni-fm embed`."
        )
    windows, table = _sampled_windows(model, cohort, sample), sample.table

    digests = {
        "a model": digest_values(*(sha256(path / WEIGHTS) for path in model_folders.values())),
        "the labels": digest_values(table.astype(str).to_numpy(object)),
    }
    recipe_values = recipe.model_dump(mode="json")
    with open_run(out, windows.ranks, "explain", recipe_values, shards, digests) as finished:
        if finished:
            return finished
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
                *windows.source.notes(config),
                *_data_notes(cohort, sample, recipe),
                *encoder_of(network).notes,
            ],
        }
        x, y = flat_map(embeddings[model_name], recipe.seed).T
        examples = list(layer_examples(encoder_of(network), windows, table, recipe))
        figures = network.figures(windows) if isinstance(network, Illustrated) else ()
        mapped = table.assign(x=x, y=y)
        write_explanation(out, results, examples, similarity, shap_values, mapped, figures)
        write_json(out / RESULTS, results)
    return results


def _sampled_windows(model: Model, cohort: Cohort, sample: Sample) -> ShardExamples:
    source = ShardSource(cohort.shards, cohort.usable, transform_of(model))
    one_rank = Ranks(0, 1, device_of(model.network))
    return ShardExamples(source, one_rank, sample.table["row"].to_numpy())


def _embed(name: str, model: Model, cohort: Cohort, sample: Sample) -> np.ndarray:
    try:
        embeddings = _sampled_windows(model, cohort, sample).embeddings(model.network)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if not np.isfinite(embeddings).all():
        raise InputError(f"{name} gives embeddings that are not finite. Train it again.")
    return embeddings


def _feature_summary(similarity: pd.DataFrame) -> list[dict[str, Any]]:
    """For each feature: its highest similarity to a dimension, and the share of similar ones."""
    return [
        {
            "feature": feature,
            "highest": float(by_dimension.max()),
            "share_alike": float((by_dimension > SIMILARITY_THRESHOLD).mean()),
        }
        for feature, by_dimension in similarity.abs().iterrows()
    ]


def _pairwise_cka(embeddings: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [
        {"first": first, "second": second, "cka": cka(embeddings[first], embeddings[second])}
        for first, second in itertools.combinations(embeddings, 2)
    ]


def _band_importances(shap_values: pd.DataFrame) -> list[dict[str, Any]]:
    groups = [shap_values["output"], shap_values["band"]]
    return [
        {"output": output, "band": band, "mean_absolute": float(sizes.mean())}
        for (output, band), sizes in shap_values["value"].abs().groupby(groups, sort=False)
    ]


def _corpus_test(
    embeddings: np.ndarray, table: pd.DataFrame, recipe: ExplainRecipe
) -> dict[str, Any] | None:
    if table["corpus"].nunique() < 2:
        return None
    return corpus_test(
        embeddings, table["corpus"], table["person"], recipe.permutations, recipe.seed
    )


def _data_notes(cohort: Cohort, sample: Sample, recipe: ExplainRecipe) -> Iterator[str]:
    identities = cohort.identities[sample.recordings]
    if identities["simulated"].any():
        yield "These data are simulated, in whole or in part, and say nothing about patients."
    if not identities["identified"].all():
        yield "The data do not say which subject each record is from, so each counts as one."
    if not recipe.task:
        yield "There is no task to give classes. Name one, as in task.name=column task.column=soz."
