"""``omni-fm explain``: what a model's layers, embeddings and answers depend on."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort
from omni_fm.explanation.activations import activations, first_input
from omni_fm.explanation.attribution import band_values
from omni_fm.explanation.layout import corpus_test, flat_map
from omni_fm.explanation.similarity import cka, cosines
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import Illustrated
from omni_fm.extension.options import validate
from omni_fm.logs import RESULTS
from omni_fm.models.config import WEIGHTS
from omni_fm.models.folder import load_model
from omni_fm.models.model import Model
from omni_fm.models.network import device_of, encoder_of, infer, probabilities_of
from omni_fm.models.packages import usable_config
from omni_fm.models.places import model_folder
from omni_fm.progress import progress
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import ExplainRecipe
from omni_fm.report.explanation import ALIKE, Example, write_explanation
from omni_fm.shards.locations import Paths
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.features import FEATURE_SETS, classic_features
from omni_fm.storage import StrPath, sha256, write_json
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.examples import ShardExamples, as_given_to
from omni_fm.workflows.explained_windows import Sample, draw
from omni_fm.workflows.run_folder import fingerprint, open_run


def explain(
    model: StrPath, shards: Paths, out: StrPath, *, overrides: layers.Overrides = ()
) -> dict[str, Any]:
    """Look into a model on a sample of windows, write a page, and return ``results.json``."""
    folder, out = model_folder(model), Path(out).expanduser()
    config = usable_config(folder, "task")
    own = {"task": config.task.model_dump()} if config.task else {}
    recipe = validate(ExplainRecipe, layers.merge(own, layers.nested(overrides)), "the overrides")
    if recipe.task:
        task = registry.resolve("task", recipe.task, "the overrides")
        recipe = recipe.model_copy(update={"task": task})
    folders = {str(model): folder} | {name: model_folder(name) for name in recipe.compare}
    cohort = Cohort(ShardSet(shards), recipe.data)
    if beyond := [row for row in recipe.rows if row >= len(cohort.shards.index)]:
        raise InputError(
            f"rows has {beyond[0]}, and the index ends at {len(cohort.shards.index) - 1}."
        )
    sample, loaded = draw(cohort, recipe, config), load_model(folder)
    if encoder_of(loaded.network).needs.context:
        raise InputError(
            f"The encoder {config.encoder.name} depends on a window's whole channel, and explain "
            "looks at windows alone. See the report of its fine-tuning, or use `omni-fm embed`."
        )
    study = _Study(loaded, _windows(loaded, cohort, sample), sample.table, recipe)

    digests = {
        "a model": fingerprint(*(sha256(path / WEIGHTS) for path in folders.values())),
        "the labels": fingerprint(sample.table.astype(str).to_numpy(object)),
    }
    values = recipe.model_dump(mode="json")
    with open_run(out, study.windows.ranks, "explain", values, cohort.shards, digests) as finished:
        if finished:
            return finished
        embeddings = {
            name: _embedded(load_model(path), cohort, sample, name)
            for name, path in folders.items()
        }
        own_embeddings, table = embeddings[str(model)], sample.table
        similarity, shap = study.similarity(own_embeddings), study.attribution()
        results = {
            "command": "explain",
            "title": f"{config.encoder.name} explained",
            "windows": len(table),
            "counts": {
                column: table[column].value_counts().sort_index().to_dict()
                for column in ("corpus", "class")
                if column in table
            },
            "features": _summed_up(similarity),
            "cka": _alignments(embeddings),
            "bands": _importances(shap),
            "attributed": int(shap["row"].nunique()),
            "corpus_test": corpus_test(
                own_embeddings, table["corpus"], table["person"], recipe.permutations, recipe.seed
            )
            if table["corpus"].nunique() > 1
            else None,
            "notes": [
                *sample.notes,
                *config.cautions(),
                *study.windows.notes,
                *_notes(cohort, sample, recipe),
                *encoder_of(loaded.network).notes,
            ],
        }
        x, y = flat_map(own_embeddings, recipe.seed).T
        network, examples = loaded.network, list(study.examples())
        figures = network.figures(study.windows) if isinstance(network, Illustrated) else ()
        write_explanation(out, results, examples, similarity, shap, table.assign(x=x, y=y), figures)
        write_json(out / RESULTS, results)
    return results


def _windows(model: Model, cohort: Cohort, sample: Sample) -> ShardExamples:
    alone = Ranks(0, 1, device_of(model.network))
    return as_given_to(model, cohort.shards, cohort.usable, alone).at(
        sample.table["row"].to_numpy()
    )


def _embedded(model: Model, cohort: Cohort, sample: Sample, name: str) -> np.ndarray:
    encoder = encoder_of(model.network)
    try:
        embeddings = _windows(model, cohort, sample).apply(encoder, encoder.embed, "embedding")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if not np.isfinite(embeddings).all():
        raise InputError(f"{name} gives embeddings that are not finite. Train it again.")
    return embeddings


def _describe(signals: np.ndarray, sfreq: float) -> np.ndarray:
    features = classic_features(signals, sfreq, FEATURE_SETS["epint"])
    return np.stack(list(features.values()), axis=-1).mean(axis=1)


@dataclass(frozen=True)
class _Study:
    model: Model
    windows: ShardExamples
    table: pd.DataFrame
    recipe: ExplainRecipe

    def _read(self, row: int) -> tuple[np.ndarray, float]:
        signals, sfreq = self.windows.at(np.array([row])).read(np.array([0]))
        return signals[0], float(sfreq[0])

    def examples(self) -> Iterator[Example]:
        encoder, table = encoder_of(self.model.network), self.table
        classes = dict(zip(table["row"], table["class"], strict=True)) if "class" in table else {}
        firsts = table.drop_duplicates("class") if classes else table
        for row in self.recipe.rows or firsts["row"].head(self.recipe.examples):
            window, sfreq = self._read(row)
            window, place = first_input(encoder, window), self.windows.shards.index.iloc[row]
            channel = self.windows.channel_names(row)[0]
            where = f"{place['recording']} {channel}"
            title = f"{classes[row]}: " if row in classes else ""
            title += f"{where} at {place['onset']:,.1f} s (row {row})"
            yield Example(title, window[0], sfreq, activations(encoder, window, sfreq))

    def similarity(self, embeddings: np.ndarray) -> pd.DataFrame:
        """Return features by the embedding's dimensions."""
        found = cosines(self.windows.map(_describe), embeddings)
        return pd.DataFrame(found, list(FEATURE_SETS["epint"]))

    def attribution(self) -> pd.DataFrame:
        """Return a SHAP value for each window, band and output."""
        rows, edges = self.table["row"].to_numpy(), self.recipe.bands
        outputs = self.model.classes or ["embedding"]
        random, found = np.random.default_rng(self.recipe.seed), []
        chosen, highest = rows[: self.recipe.attributed], 0.0
        with progress("attributing", len(chosen), "windows") as update:
            for done, row in enumerate(chosen, 1):
                window, sfreq = self._read(row)
                others = map(self._read, random.permutation(rows[rows != row]))
                alike = (x for x, rate in others if (x.shape, rate) == (window.shape, sfreq))
                if (reference := next(alike, None)) is not None:
                    answer = partial(self._answer, window, sfreq)
                    values = band_values(answer, window, reference, sfreq, edges)
                    highest = max(highest, sfreq / 2)
                    found += [
                        (row, band, outputs[k], value)
                        for (band, k), value in np.ndenumerate(values)
                    ]
                update(done)
        limits = [0, *(edge for edge in edges if edge < highest), highest]
        names = {n: f"{a:g} to {b:g} Hz" for n, (a, b) in enumerate(itertools.pairwise(limits))}
        table = pd.DataFrame(found, columns=["row", "band", "output", "value"])
        # Of two classes, the first's values are the second's with the other sign.
        wanted = table["band"].isin(names) & ((table["output"] != outputs[0]) | (len(outputs) != 2))
        return table[wanted].assign(band=lambda kept: kept["band"].map(names))

    def _answer(self, window: np.ndarray, sfreq: float, mixed: np.ndarray) -> np.ndarray:
        """Give the probabilities or, without classes, each embedding's cosine with the window's."""
        network = self.model.network
        if self.model.classes:
            return infer(network, probabilities_of(network), mixed, np.full(len(mixed), sfreq))
        both = np.concatenate([window[None], mixed])
        found = infer(network, encoder_of(network).embed, both, np.full(len(both), sfreq))
        found /= np.linalg.norm(found, axis=1, keepdims=True) + 1e-12
        return found[1:] @ found[:1].T


def _summed_up(similarity: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {"feature": name, "highest": float(own.max()), "share_alike": float((own > ALIKE).mean())}
        for name, own in similarity.abs().iterrows()
    ]


def _alignments(embeddings: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [
        {"first": first, "second": second, "cka": cka(embeddings[first], embeddings[second])}
        for first, second in itertools.combinations(embeddings, 2)
    ]


def _importances(shap: pd.DataFrame) -> list[dict[str, Any]]:
    sizes = shap["value"].abs().groupby([shap["output"], shap["band"]], sort=False)
    return [
        {"output": output, "band": band, "mean_absolute": float(own.mean())}
        for (output, band), own in sizes
    ]


def _notes(cohort: Cohort, sample: Sample, recipe: ExplainRecipe) -> Iterator[str]:
    who = cohort.who[sample.recordings]
    if who["simulated"].any():
        yield "These data are simulated, in whole or in part, and say nothing about patients."
    if not who["identified"].all():
        yield "The data do not say which subject each record is from, so each counts as one."
    if not recipe.task:
        yield "There is no task to give classes. Name one, as in task.name=column task.column=soz."
