"""Find the model folder that a user names: on disk, or on the Hugging Face Hub."""

import os
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.models import hub
from omni_fm.models.config import CONFIG
from omni_fm.storage import StrPath


def resolve_model_folder(path: StrPath) -> Path:
    """Return the local folder of a model, after downloading it if necessary.

    ``path`` is a model folder (one with a ``config.json``), a training run's folder with the
    subfolder ``model``, or a model's name on the Hub.
    """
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

    # No model was found. A cross-validation run has one in each fold's folder, so check for that.
    run_folder = folder.parent if folder.name == "model" else folder
    first_fold = min(run_folder.glob(f"fold-*/model/{CONFIG}"), default=None)
    if first_fold:
        raise InputError(
            f"{run_folder} has a model for each fold. Give one, such as {first_fold.parent}."
        )
    cause = f"has no {CONFIG}, so it is not a model folder" if folder.exists() else "is not there"
    raise InputError(f"{folder} {cause}. Give the folder `model` of a finished run.")


def _is_hub_id(text: str) -> bool:
    """Tell whether the text is ``OWNER/NAME`` on the Hub, and not a mistyped local path.

    A wrong path must not download a stranger's model. So the text counts as a path if it ends in
    ``/model``, or if its first part exists on disk.
    """
    match = hub.REPOSITORY.fullmatch(text)
    return bool(match and match["name"] != "model" and not os.path.lexists(match["owner"]))
