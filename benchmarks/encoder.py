"""Linear probes on an encoder, pretrained on Bonn's training records, beside classic features.

    python benchmarks/encoder.py DATA --out DIR [--recipe NAME] [--test] ["KEY=VALUE ..." ...]

DATA is the folder of CONTRIBUTING.md. Each quoted set of overrides is a row, and without any the
rows are the recipe, its untrained network and, for omni-tiny, the ablations of docs/omni.md. Only
--test reads the test records, the dog's last two seizures and Bern-Barcelona. A repeated command
takes up the finished pretrainings.
"""

import argparse
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.preprocessing import StandardScaler

import omni_fm
from omni_fm.signals import classic_features
from omni_fm.storage import digest

TWELVE = [
    *("delta", "theta", "alpha", "beta", "gamma", "sd", "line_length"),
    *("mobility", "complexity", "skewness", "kurtosis", "spectral_entropy"),
]
ROWS = ["", "train.steps=0"]
CHANGES = [
    *("", "train.steps=400", "model.bursts=false", "objective.visible=1"),
    *("objective.tilt=0", "objective.noise=0", "objective.faster=0"),
]
ABLATIONS = [f"objective.gain=1 {change}".strip() for change in CHANGES]
THINNING = 8  # validation takes every eighth of Bonn's overlapping windows, each with that weight

Embed = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Windows:
    """``table`` has each one's class ``y``, and the ``fold`` that tests it or -1."""

    signals: np.ndarray
    sfreq: float
    table: pd.DataFrame
    weight: float = 1.0

    def probe(self, embeddings: np.ndarray, fitted: np.ndarray, tested: np.ndarray) -> np.ndarray:
        scaler = StandardScaler().fit(embeddings[fitted])
        regression = LogisticRegression(C=0.3 * self.weight, max_iter=5000)
        regression.fit(scaler.transform(embeddings[fitted]), self.table["y"][fitted])
        return np.asarray(regression.predict_proba(scaler.transform(embeddings[tested])))

    def answers(self, embeddings: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the tested rows, and their probabilities from a probe on the other folds."""
        folds = self.table["fold"].to_numpy()
        tests = [folds == fold for fold in np.unique(folds[folds >= 0])]
        found = [self.probe(embeddings, ~tested, tested) for tested in tests]
        return pd.concat(self.table[tested] for tested in tests), np.concatenate(found)


def sharded(
    source: Path, out: Path, spec: str | None, **keys: object
) -> tuple[omni_fm.ShardSet, pd.DataFrame]:
    omni_fm.shard(source, out, spec=spec, overrides=keys, workers=1)
    shards = omni_fm.open_shards(out)
    facts = shards.recordings.drop(columns=["dataset", "subject", "sfreq", "modality"])
    return shards, shards.index.merge(facts, on="recording", how="left")


def windows(shards: omni_fm.ShardSet, table: pd.DataFrame, weight: float = 1.0) -> Windows:
    return Windows(shards.read(table.index), table["sfreq"].iloc[0], table.reset_index(), weight)


def bonn(data: Path, out: Path, test: bool) -> Windows:
    shards, table = sharded(data / "bonn", out / "bonn", "bonn")
    table["y"], official = table["set"].factorize(sort=True)[0], table["split"] == "test"
    if test:
        return windows(shards, table.assign(fold=np.where(official, 0, -1)))
    table = table[~official & (table.groupby("recording").cumcount() % THINNING == 0)]
    return windows(shards, table.assign(fold=table["recording"].factorize()[0] % 5), THINNING)


def dog(data: Path, out: Path, test: bool) -> Windows:
    """A part is one of the five seizures, with a fifth of the interictal clips."""
    shards, table = sharded(data / "kaggle" / "Dog_1", out / "dog", "kaggle", sfreq=400)
    table["y"] = (table["state"] == "ictal").astype(int)
    fifth = 5 * (table["order"] - 1) // table["order"].max()
    part = np.where(table["y"], table["episode"].rank(method="dense") - 1, fifth).astype(int)
    if test:
        return windows(shards, table.assign(fold=np.where(part >= 3, 0, -1)))
    return windows(shards, table.assign(fold=part)[part < 3])


def bern(data: Path, out: Path) -> Windows:
    shards, table = sharded(data / "bern-barcelona", out / "bern", "bern-barcelona")
    table["y"] = table["focal"].astype(int)
    return windows(shards, table.assign(fold=table["recording"].factorize()[0] % 5))


def holding(table: pd.DataFrame, events: pd.DataFrame, seconds: float) -> np.ndarray:
    """Mark the windows in which an event of their channel begins."""
    keys = ["recording", "channel", "onset"]
    starts = events.assign(onset=events["onset"] // seconds * seconds)[keys]
    return pd.MultiIndex.from_frame(table[keys]).isin(pd.MultiIndex.from_frame(starts))


def hfos(data: Path, out: Path) -> Windows:
    """Whether the detector `hilbert` finds an HFO in 2 s of real iEEG, by minute."""
    keys = {"modality": "ieeg", "source.include": "*.edf"}
    shards, table = sharded(data / "hfo", out / "hfo", None, window=2, **keys)
    events = pd.DataFrame(
        omni_fm.detect("hilbert", data / "hfo", overrides=keys, workers=1)["events"]
    )
    y = holding(table, events, 2).astype(int)
    return windows(shards, table.assign(y=y, fold=(table["onset"] // 60).astype(int)))


def spikes(out: Path) -> Windows:
    """Whether 5 s of simulated scalp EEG hold a spike, by subject."""
    cohort = omni_fm.simulate(out / "cohort", scalp=5, ieeg=0, channels=4, scalp_seconds=480)
    shards, table = sharded(cohort, out / "spikes", None, window=5)
    y = holding(table, shards.events[shards.events["label"] == "spike"], 5).astype(int)
    return windows(shards, table.assign(y=y, fold=table["subject"].factorize()[0]))


def few_shot(own: Windows, embeddings: np.ndarray, draws: int) -> float:
    """Fit on five records of each class. Test on the test records or, without any, on the rest."""
    table, random, scores = own.table, np.random.default_rng(0), []
    pool = table[table["split"] != "test"].groupby("y")["recording"].unique()
    for _ in range(draws):
        chosen = np.concatenate(
            [random.choice(np.array(names), 5, replace=False) for names in pool]
        )
        fitted = table["recording"].isin(chosen).to_numpy()
        tested = ~fitted & (table["fold"] >= 0).to_numpy()
        said = own.probe(embeddings, fitted, tested).argmax(axis=1)
        scores.append(f1_score(table["y"][tested], said, average="macro"))
    return float(np.mean(scores))


def scores(tasks: dict[str, Windows], embed: Embed, test: bool) -> Iterator[tuple[str, float]]:
    for name, own in tasks.items():
        embeddings = embed(own.signals, own.sfreq).astype(np.float64)
        table, probabilities = own.answers(embeddings)
        if name in ("Bonn", "Dog_1"):
            yield f"{name} F1", f1_score(table["y"], probabilities.argmax(axis=1), average="macro")
        if name == "Bonn":
            yield "5-shot F1", few_shot(own, embeddings, 8 if test else 24)
            continue
        table = table.assign(p=probabilities[:, 1])
        if name == "Bern":
            table = table.groupby("recording")[["y", "p"]].mean()
        yield f"{name} AUC", roc_auc_score(table["y"], table["p"])


def classic(names: list[str] | str) -> Embed:
    return lambda x, sfreq: np.stack(list(classic_features(x, sfreq, names).values()), axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("rows", nargs="*")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--recipe", default="omni-tiny")
    parser.add_argument("--test", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_intermixed_args()
    logging.getLogger("omni_fm").setLevel(logging.ERROR)
    data, out, test, recipe = given.data, given.out, given.test, given.recipe
    tasks = {"Bonn": bonn(data, out, test), "Dog_1": dog(data, out, test)}
    tasks |= {"Bern": bern(data, out)} if test else {"HFO": hfos(data, out), "Spike": spikes(out)}
    if not test:
        tasks["Spike ×100"] = replace(tasks["Spike"], signals=100 * tasks["Spike"].signals)

    def show(name: str, embeds: list[Embed]) -> None:
        table = pd.DataFrame(dict(scores(tasks, embed, test)) for embed in embeds)
        cells = (
            f"{column} {own.mean():.3f}" + f" ± {own.std():.3f}" * (len(own) > 1)
            for column, own in table.items()
        )
        print(name, *cells, sep=" | ", flush=True)

    if not given.rows:
        show("12 classic features", [classic(TWELVE)])
        show("the 15 of features-lgbm", [classic("default")])
    usual_rows = ROWS + ABLATIONS if recipe == "omni-tiny" and not test else ROWS
    for row in given.rows or usual_rows:
        name = digest([recipe, row])[:8]
        runs = {seed: out / f"{name}-{seed}" for seed in range(given.seeds)}
        for seed, run in runs.items():
            omni_fm.pretrain(recipe, out / "bonn", run, overrides=[f"seed={seed}", *row.split()])
        show(row or recipe, [omni_fm.load_model(run).embed for run in runs.values()])


if __name__ == "__main__":
    main()
