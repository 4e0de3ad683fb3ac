"""Save and load the baselines that were fitted beside a model, as text files in its folder.

A *baseline* is a classical estimator that the model is compared with. It is a plugin, and converts
its fitted parameters to and from text. ``position`` is its place in the model's list of baselines,
counted from 0.
"""

import hashlib
from pathlib import Path

from omni_fm.extension import registry
from omni_fm.extension.fitting import Baseline
from omni_fm.extension.options import Choice
from omni_fm.models.config import SavedBaseline, Thresholds
from omni_fm.storage import DamagedFile, write_text
from omni_fm.tables.text import read_text

MAX_BYTES = 2**28


def baseline_path(folder: Path, position: int) -> Path:
    return folder / f"baseline-{position + 1}.txt"


def _checksum(text: str) -> str:
    """Hash the text whatever its line endings, which Git may change."""
    return hashlib.sha256("\n".join(text.splitlines()).encode()).hexdigest()


def save_baseline(
    folder: Path, position: int, choice: Choice, baseline: Baseline, thresholds: Thresholds
) -> SavedBaseline:
    """Write a baseline's file, and return its entry for the model's config.

    ``choice`` is the plugin's name and options, with which the baseline can be built again.
    """
    text = baseline.dumps()
    write_text(baseline_path(folder, position), text)
    return SavedBaseline(baseline=choice, sha256=_checksum(text), **thresholds.model_dump())


def load_baseline(folder: Path, position: int, saved: SavedBaseline) -> Baseline:
    """Build the baseline that the config's entry ``saved`` describes, and load its parameters."""
    text = read_text(baseline_path(folder, position), MAX_BYTES)
    if _checksum(text) != saved.sha256:
        raise DamagedFile(
            f"{baseline_path(folder, position)} is damaged. Copy the model folder again."
        )
    baseline: Baseline = registry.build("baseline", saved.baseline)
    baseline.loads(text)
    return baseline
