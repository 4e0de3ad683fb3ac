"""Finds the model folder that a user names: on disk, or on the Hugging Face Hub."""

import os
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.models import hub
from omni_fm.models.config import CONFIG
from omni_fm.storage import StrPath


def model_folder(path: StrPath) -> Path:
    """Accept a model folder, the run folder that holds one, or a model on the Hub."""
    if isinstance(path, str) and path.startswith(hub.PREFIXES):
        return hub.download(path)
    folder = Path(path).expanduser()
    for candidate in (folder, folder / "model"):
        if (candidate / CONFIG).is_file():
            return candidate
    if isinstance(path, str) and _is_hub_id(path):
        try:
            return hub.download(path)
        except InputError as error:
            raise InputError(f"There is no folder {path}. {error}") from None
    run = folder.parent if folder.name == "model" else folder
    if first := min(run.glob(f"fold-*/model/{CONFIG}"), default=None):
        raise InputError(f"{run} has a model for each fold. Give one, such as {first.parent}.")
    cause = f"has no {CONFIG}, so it is not a model folder" if folder.exists() else "is not there"
    raise InputError(f"{folder} {cause}. Give the folder `model` of a finished run.")


def _is_hub_id(text: str) -> bool:
    """A mistyped path, such as ``runs/F`` or ``F/model``, must not fetch a stranger's model."""
    named = hub.REPOSITORY.fullmatch(text)
    return bool(named and named["name"] != "model" and not os.path.lexists(named["owner"]))
