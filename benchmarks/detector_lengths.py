"""Check that a detector has not learnt the lengths of the CHB-MIT clips, for detector.py.

Each clip is written again in three forms, and is scored by the fold that tests on its patient. A
clip's class is whether it gets an alarm. Cutting also removes evidence, so it changes some classes
even for features-lgbm, which sees one window at a time.
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import edfio
import numpy as np
import pandas as pd
import torch

import omni_fm
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import label
from omni_fm.evaluation.seizure_counts import SeizureCounter
from omni_fm.extension.options import Choice
from omni_fm.finetuning.fold_scoring import all_outputs
from omni_fm.inference.examples import ShardExamples, untransformed_examples
from omni_fm.inference.model import config_of, transform_of
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Selection
from omni_fm.storage import atomic
from real_eeg_shards import DETECTOR_SPEC, Corpora

_SHORTEST_CUT_SECONDS = 8
_LONGEST_CLIP_SECONDS = 120  # longer ones are left out, to keep this quick


def _middle_half(seconds: int) -> np.ndarray:
    kept = min(seconds, max(seconds // 2, _SHORTEST_CUT_SECONDS))
    return (seconds - kept) // 2 + np.arange(kept)


# Each form maps a clip's length to the numbers of the seconds that the new clip is made of.
FORMS: dict[str, Callable[[int], np.ndarray]] = {
    "unchanged": np.arange,
    "cut to its middle half": _middle_half,
    "repeated to 5 minutes": lambda seconds: np.arange(300) % seconds,
}


def length_rows(corpora: Corpora, run: Path) -> Iterator[dict[str, Any]]:
    """Yield the clips with an alarm, by method, class and form, and how many changed class."""
    folds = json.loads((run / "results.json").read_bytes())["folds"]
    has_alarm = {}
    for number, form in enumerate(FORMS):
        shards = _shards(corpora, form, corpora.out / "clip-lengths" / str(number))
        has_alarm[form] = pd.concat(
            _clips_with_alarm(run / f"fold-{n}" / "model", shards, fold["split"]["parts"]["test"])
            for n, fold in enumerate(folds, 1)
        )
    for method in has_alarm["unchanged"]:
        table = (
            pd.DataFrame({form: has_alarm[form][method] for form in FORMS}).dropna().astype(bool)
        )
        for folder, clips in table.groupby(table.index.str.split("/").str[0]):
            for form in FORMS:
                yield {
                    "method": method,
                    "clips": f"{len(clips)} in {folder}",
                    "form": form,
                    "with an alarm": int(clips[form].sum()),
                    "gained one": int((clips[form] & ~clips["unchanged"]).sum()),
                    "lost one": int((~clips[form] & clips["unchanged"]).sum()),
                }


def _shards(corpora: Corpora, form: str, folder: Path) -> omni_fm.ShardSet:
    """Write and shard the short clips that have one label throughout, in one form."""
    corpus = corpora.data / "chbmit-clips"
    if not (folder / "edf").exists():
        events = pd.read_csv(corpus / "events.csv")
        with_duplicate = events["recording"][events["label"] == "duplicate"]
        events = events[~events["recording"].isin(with_duplicate)]
        events = events[events["end"] <= _LONGEST_CLIP_SECONDS]
        subjects = pd.read_csv(corpus / "recordings.csv")
        with atomic(folder / "edf") as temporary:
            for name in events["recording"]:
                _write_form(corpus / name, temporary / name, FORMS[form])
            subjects.merge(events["recording"]).to_csv(temporary / "recordings.csv", index=False)
    if not (folder / "shards" / "manifest.json").exists():
        overrides = ["dataset=chbmit-clips", "modality=scalp", "tables.recordings=recordings.csv"]
        omni_fm.shard(folder / "edf", folder / "shards", spec=DETECTOR_SPEC, overrides=overrides)
    return omni_fm.open_shards(folder / "shards")


def _write_form(source: Path, target: Path, form: Callable[[int], np.ndarray]) -> None:
    clip = edfio.read_edf(source)
    seconds = int(clip.duration)
    signals = []
    for signal in clip.signals:
        sfreq = int(signal.sampling_frequency)
        by_second = signal.data[: seconds * sfreq].reshape(seconds, sfreq)
        limits = sorted(signal.physical_range)
        signals.append(
            edfio.EdfSignal(
                by_second[form(seconds)].ravel().clip(*limits),
                sfreq,
                label=signal.label,
                physical_dimension=signal.physical_dimension,
                physical_range=(limits[0], limits[1]),
            )
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals).write(target)


def _clips_with_alarm(
    model_folder: Path, shards: omni_fm.ShardSet, test_part: dict[str, Any]
) -> pd.DataFrame:
    """Tell, for each clip of the fold's test patients and each method, whether it has an alarm."""
    model = omni_fm.load_model(model_folder, "cpu")
    config = config_of(model)
    cohort = Cohort(shards, Selection())
    is_tested = cohort.identities["name"].isin(test_part["subjects"]).to_numpy()
    # The new clips have no events, so every alarm in them is counted as a false one.
    task = Choice.model_validate({"name": "seizure-detection", "unmarked": "background"})
    labelled = label(task, cohort, config.classes)
    rows = np.flatnonzero(is_tested[labelled.recording_of_window])
    ranks = Ranks(rank=0, size=1, device=torch.device("cpu"))
    windows = ShardExamples(ShardSource(shards, is_tested, transform_of(model)), ranks, rows)
    probabilities = windows.probabilities(model.network)
    baseline_windows = untransformed_examples(shards, ranks).at(rows)
    outputs = all_outputs(model_folder, config, probabilities, baseline_windows)
    counter = SeizureCounter(labelled, rows, within_subjects=False)
    names = cohort.recordings["recording"][np.unique(counter.spans["track"])]
    alarms = {
        method: counter.counts(output).recordings["false_alarms"].to_numpy() > 0
        for method, output in outputs.items()
    }
    return pd.DataFrame(alarms, index=names)
