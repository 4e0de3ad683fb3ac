"""``omni-fm upload``: a model folder to the Hugging Face Hub."""

from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.models import hub
from omni_fm.models.baselines import baseline_path
from omni_fm.models.card import users_words
from omni_fm.models.config import CARD, CONFIG, WEIGHTS
from omni_fm.models.folder import load_model
from omni_fm.models.model import config_of
from omni_fm.models.places import model_folder
from omni_fm.storage import StrPath
from omni_fm.tables.text import require_content


def upload(
    model: StrPath, hub_id: str, *, public: bool = False, dry_run: bool = False
) -> dict[str, Any]:
    """Upload a model's own files, and nothing else of its run, as ``OWNER/NAME``.

    Returns the ``files``, the ``names`` from your data that they hold, the ``url`` and whether the
    model is ``public``. With ``dry_run`` nothing is sent, and the ``url`` is None.
    """
    repository, revision = hub.parse(hub_id)
    if revision:
        raise InputError(f"An upload goes to the main branch. Leave out @{revision}.")
    folder = model_folder(model)
    config = config_of(load_model(folder, "cpu"))  # what does not load is not published
    baselines = (baseline_path(folder, number).name for number in range(len(config.baselines)))
    files = [CONFIG, WEIGHTS, CARD, *baselines]
    for name in files:
        require_content(folder / name)
    url = None
    if not dry_run:
        url, public = hub.upload(folder, files, repository, public)
    return {"files": files, "names": users_words(config), "url": url, "public": public}
