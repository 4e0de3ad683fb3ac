"""Stand-ins for the files and folders that the docs' commands take as given."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import omni_fm
import simulated_corpora
from builders import SMALL_MODEL, SMALL_TRAIN, without_run_pages, write_edf
from stand_in_corpora import STAND_INS

_CORPORA = {"helsinki": "helsinki", "chb-mit": "chbmit", "Omni-iEEG": "omni-ieeg"}


class Inputs:
    """Each is made once. A page may have its own meaning for a name."""

    def __init__(self, root, data):
        self.root, self.data = root, data
        # A decorated function enters the context anew at each call.
        self.made = cache(without_run_pages()(self._make))

    def find(self, page, name):
        for_this_page = {
            "hfo.md": {"cohort": "ieeg/export", "night.edf": "ieeg/night.edf"},
            "ied.md": {"export": "ieeg/export", "night.edf": "ieeg/night.edf"},
            "detect.md": {"corpus": "ieeg/export", "night.edf": "ieeg/night.edf"},
            "explain.md": {"night.edf": "long/night.edf"},
            "omni.md": {"S": "bonn-shards"},
            "models.md": {"S": "bonn-shards", "C": "omni-ieeg-shards"},
        }.get(page, {})
        tables = (
            "spikes.csv",
            "resections.csv",
            "outcomes.csv",
            "first.csv",
            "second.csv",
            "third.csv",
        )
        usual = {key: f"ieeg/{key}" for key in tables} | {"S1": "S", "S2": "OTHER", "Q": "P"}
        usual |= {
            key: f"scalp/{key}"
            for key in ("export", "night.edf", "seizures.csv", "marks.csv", "people.csv")
        }
        first, _, rest = (usual | for_this_page).get(name, name).partition("/")
        return (path := self.made(first)) and path / rest

    def _make(self, name):
        out = self.root / name
        small = SMALL_MODEL | SMALL_TRAIN
        if name in ("bonn", "kaggle"):
            return self.data / name
        if name in STAND_INS:
            return STAND_INS[name](out)
        if name in _CORPORA:
            simulated_corpora.CORPORA[_CORPORA[name]](out, np.random.default_rng(0))
        elif name in ("MAYO", "omni-ieeg-shards"):
            return simulated_corpora.shard_set(
                self.root / "corpora", name.lower().removesuffix("-shards")
            )
        elif name in ("scalp", "ieeg", "long"):
            _export(out, name)
        elif name in ("healthy", "abroad"):
            _seizure_free(out, seed=("healthy", "abroad").index(name))
        elif name in ("S", "OTHER", "third"):
            seed = ("S", "OTHER", "third").index(name)
            cohort = omni_fm.simulate(
                self.root / f"cohort{seed}", seed=seed, ieeg=0, channels=3, scalp_seconds=240
            )
            omni_fm.shard(cohort, out)
        elif name == "bonn-shards":
            omni_fm.shard(self.data / "bonn", out, spec="bonn", overrides={"stride": 12})
        elif name == "P":
            omni_fm.pretrain("omni-tiny", self.made("third"), out, overrides=small)
        elif name == "F":
            omni_fm.finetune("seizure-detection", self.made("S"), out, model=self.made("P"))
        elif name in ("representations.bin", "finetune_on_MAYO.bin"):
            with np.load(self.data / "epint-weights" / "tiny.npz") as file:
                arrays = dict(file)
            unwanted = "head." if name == "representations.bin" else "no key"
            weights = {
                k.removeprefix("weights/"): torch.tensor(arrays[k]) for k in arrays if "/" in k
            }
            torch.save({k: v for k, v in weights.items() if not k.startswith(unwanted)}, out)
        else:
            return None
        return out


def _seizure_free(out, seed):
    rng = np.random.default_rng(seed)
    for subject in ("a", "b", "c"):
        signals = 20 * simulated_corpora.calm(rng, 3, 60, 256)
        write_edf(out / f"{subject}{seed}" / "rest.edf", signals, ["Fp1", "F3", "C3"], 256)


def _export(out, kind):
    """Write a simulated cohort as a hospital would export it: plain files, and tables."""
    settings = {
        "scalp": {"scalp": 7, "ieeg": 0, "channels": 3, "scalp_seconds": 240},
        "ieeg": {"scalp": 0, "ieeg": 11, "channels": 6, "ieeg_seconds": 60, "interictal": True},
        "long": {"scalp": 0, "ieeg": 1, "channels": 2, "ieeg_seconds": 660},
    }
    cohort = omni_fm.simulate(out / "bids", seed=5, **settings[kind])
    *files, last = sorted(cohort.rglob("*.edf"))
    shutil.copy(last, out / "night.edf")
    if not files:
        return
    events, channels = [], []
    for number, file in enumerate(files, 1):
        (folder := out / "export" / f"p{number:02}").mkdir(parents=True)
        shutil.copy(file, folder / "night1.edf")
        stem = str(file).rpartition("_")[0]
        marks = pd.read_csv(f"{stem}_events.tsv", sep="\t").rename(columns={"trial_type": "label"})
        events.append(marks.assign(recording=f"{folder.name}/night1"))
        channels.append(pd.read_csv(f"{stem}_channels.tsv", sep="\t").assign(subject=folder.name))
    events = pd.concat(events)[["recording", "onset", "duration", "label", "channel"]]
    people = pd.read_csv(cohort / "participants.tsv", sep="\t")[:-1]
    people["subject"] = sorted(path.name for path in (out / "export").iterdir())
    spikes = events[events["label"].str.contains("spike")].assign(label="spike")
    tables = {
        "seizures": events[events["label"] == "seizure"].drop(columns="channel"),
        "marks": events.replace({"label": {"sleep": "spindle"}}),
        "people": people[["subject"]].assign(diagnosis=np.arange(len(people)) % 2),
        "outcomes": people.reindex(columns=["subject", "outcome"]),
        "resections": pd.concat(channels)
        .reindex(columns=["subject", "name", "resection"])
        .rename(columns={"name": "channel"}),
        "spikes": spikes,
    }
    for number, name in enumerate(("first", "second", "third"), 3):
        tables[name] = spikes.assign(
            label=np.where(np.arange(len(spikes)) % number, "spike", "artifact")
        )
    for name, table in tables.items():
        table.to_csv(Path(out, f"{name}.csv"), index=False)
