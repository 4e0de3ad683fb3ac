"""Find simulated seizures that stay on 3 of 100 contacts, for detector.py.

The encoder was pretrained on real EEG. The detector is fitted and tested on simulated patients,
whose three contacts differ.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

import omni_fm
from omni_fm.report.alarms import alarm_rows
from real_eeg_detector import finetuned_run
from real_eeg_models import ROWS, pretrained_run
from real_eeg_shards import DETECTOR_SPEC, Corpora

_N_PATIENTS = 15
_N_ONSET_CHANNELS = 3


def focal_rows(corpora: Corpora, seed: int) -> Iterator[dict[str, Any]]:
    """Yield the seizures found by each recipe, and print how the detector ranks the contacts."""
    cohort, shard_folder = corpora.out / "focal", corpora.out / "shards" / "focal"
    if not (shard_folder / "manifest.json").exists():
        omni_fm.simulate(
            cohort,
            scalp=0,
            ieeg=_N_PATIENTS,
            channels=100,
            onset_channels=_N_ONSET_CHANNELS,
            focal=True,
            ieeg_seconds=480,
            ieeg_sfreq=256,
        )
        omni_fm.shard(cohort, shard_folder, spec=DETECTOR_SPEC, overrides=["montage=recorded"])
    encoder = pretrained_run(corpora, ROWS["omni2"], seed)
    overrides = ["data.split=hold-out", "data.test=0.4", f"seed={seed}"]
    runs = {}
    for recipe in ("seizure-detector", "seizure-detection"):
        run = finetuned_run(corpora, f"focal-{recipe}", recipe, [shard_folder], encoder, overrides)
        runs[recipe] = run, json.loads((run / "results.json").read_bytes())

    run, results = runs["seizure-detector"]
    shards = omni_fm.open_shards(shard_folder)
    channels = shards.channels.merge(shards.recordings[["recording", "subject"]])
    n_right = []
    for name in results["split"]["parts"]["test"]["subjects"]:
        subject = name.split("/")[1]
        (path,) = cohort.glob(f"*{subject}/**/*.edf")
        prediction = omni_fm.predict(run / "model", path, run / "predictions" / subject)
        first = {row["channel"] for row in prediction["channels"][:_N_ONSET_CHANNELS]}
        is_onset = (channels["subject"] == subject) & (channels["soz"] == 1)
        n_right.append(len(first & set(channels["channel"][is_onset])))
    n_perfect = np.count_nonzero(np.equal(n_right, _N_ONSET_CHANNELS))
    print(f"predict ranks the three contacts first in {n_perfect} of {len(n_right)} patients.\n")

    for recipe, (_, results) in runs.items():
        for row in alarm_rows(results):
            yield {"recipe": recipe, **row}
