"""Fit the scalp seizure detector of real_eeg.py and detector.py.

It is the recipe seizure-detector on omni2-small. The seizures are those of the CHB-MIT clips, and
the corpora of ``BACKGROUND`` are taken as seizure-free. docs/seizure-detector.md has the method.
"""

from collections.abc import Sequence
from pathlib import Path

import edfio
import numpy as np
from filelock import FileLock

import omni_fm
from omni_fm.finetuning.recipe import load_finetune_recipe
from omni_fm.models.config import read_config
from omni_fm.signals import open_signal
from omni_fm.storage import atomic, digest
from real_eeg_models import Row, pretrained_run
from real_eeg_shards import Corpora, print_progress, shards_digest

BACKGROUND = ("mumtaz", "guinea-bissau", "adhd")
# A span labelled duplicate is a copy of seizure time. A postictal clip lies within the 60 s after
# its seizure's end, where SzCORE counts no alarm as false.
CHB_TASK = ["task.ignore=duplicate", "task.tolerate=postictal"]

# The arrays of adhd name no channels. This is their order in the corpus's file of electrodes.
_ADHD_CHANNELS = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz"
_ADHD_SFREQ = 128
# Their unit is unknown. This guess puts the children's amplitude between that of the adults of
# mumtaz and that of the children of CHB-MIT.
_ADHD_MICROVOLTS_PER_UNIT = 0.2


def detector_run(
    corpora: Corpora,
    left_out: str | None,
    seed: int,
    pretraining_overrides: Sequence[str] = (),
    nproc: int = 1,
    overrides: Sequence[str] = (),
) -> Path:
    """Return the folder of a detector's run. Pretrain and fit first, unless the run is finished.

    With ``left_out``, no stage sees that corpus, and the CHB-MIT patients are tested in five folds.
    Without it, one model is fitted on everyone.
    """
    row = Row("omni2", excluded_corpora=(left_out,) if left_out else ())
    encoder = pretrained_run(corpora, row, seed, pretraining_overrides, nproc)
    shard_folders = [
        corpora.shard_folder("chb-detector"),
        corpora.shard_folder("mumtaz-detector"),
        corpora.shard_folder("guinea-bissau-detector"),
        corpora.shard_folder("adhd-detector", _adhd_as_edf(corpora)),
    ]
    background = ",".join(name for name in BACKGROUND if name != left_out)
    split = (
        ["data.split=k-fold", f"data.left_out={left_out}"] if left_out else ["data.split=no-test"]
    )
    keys = [*CHB_TASK, f"data.background={background}", *split, f"seed={seed}", *overrides]
    name = f"detector-without-{left_out}" if left_out else "detector"
    return finetuned_run(corpora, name, "seizure-detector", shard_folders, encoder, keys, nproc)


def finetuned_run(
    corpora: Corpora,
    name: str,
    recipe: str,
    shard_folders: Sequence[Path],
    pretrained: Path,
    overrides: Sequence[str],
    nproc: int = 1,
) -> Path:
    """Fine-tune, unless that is done. The folder's name ends in a hash of the recipe and data."""
    values = load_finetune_recipe(recipe, overrides, read_config(pretrained / "model").encoder)
    inputs = [values.model_dump(mode="json"), pretrained.name, *map(shards_digest, shard_folders)]
    run = corpora.out / "runs" / f"{name}-seed{values.seed}-{digest(inputs)[:10]}"
    with FileLock(run.parent / f".{run.name}.lock"):
        if not (run / "results.json").exists():
            print_progress(f"Fine-tuning {run}")
            omni_fm.finetune(
                recipe, list(shard_folders), run, model=pretrained, nproc=nproc, overrides=overrides
            )
    return run


def _adhd_as_edf(corpora: Corpora) -> Path:
    """Write the corpus adhd again, with the channel names and the unit that a montage needs."""
    folder = corpora.out / "adhd-edf"
    with FileLock(corpora.out / ".adhd-edf.lock"):
        if not folder.exists():
            with atomic(folder) as temporary:
                temporary.mkdir()
                for path in sorted((corpora.data / "adhd").rglob("*.mat")):
                    _write_named(path, temporary / f"{path.stem}.edf")
    return folder


def _write_named(source: Path, target: Path) -> None:
    signal = open_signal(source, sfreq=_ADHD_SFREQ)
    n_times = int(signal.segments[0].duration) * _ADHD_SFREQ  # EDF stores whole seconds
    values = signal.read(range(len(signal.channels)), 0, n_times) * _ADHD_MICROVOLTS_PER_UNIT
    limit = np.ceil(abs(values).max()) + 1  # beyond every sample, so that none looks clipped
    channels = [
        edfio.EdfSignal(
            row, _ADHD_SFREQ, label=name, physical_dimension="uV", physical_range=(-limit, limit)
        )
        for row, name in zip(values.astype(float), _ADHD_CHANNELS.split(), strict=True)
    ]
    edfio.Edf(channels).write(target)
