"""``omni-fm upload``: send a model folder to the Hugging Face Hub."""

from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.inference.model import config_of, load_model
from omni_fm.models import hub
from omni_fm.models.baselines import baseline_path
from omni_fm.models.card import users_words
from omni_fm.models.config import CARD, CONFIG, WEIGHTS
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.storage import StrPath
from omni_fm.tables.text import require_content


def upload(
    model: StrPath, hub_id: str, *, public: bool = False, dry_run: bool = False
) -> dict[str, Any]:
    """Upload a model to the Hugging Face Hub, in one commit.

    Only the model's config, weights, card (its README) and baselines are sent. The baselines are
    the classical methods that were fitted beside the model for comparison. No other file of the
    training run is sent. Log in first with ``hf auth login``.

    Parameters
    ----------
    model : path-like
        A model folder, or the run that holds one.
    hub_id : str
        The model's name on the Hub, as ``"OWNER/NAME"``.
    public : bool
        Whether everyone may see the model. By default it is private.
    dry_run : bool
        Check the model and list its files, but send nothing.

    Returns
    -------
    dict
        - ``files``: the names of the files.
        - ``names``: the words from your data that the files hold, such as the names of datasets,
          classes and channels. Check that none of them identifies a person.
        - ``url``: the model's address, or None in a dry run.
        - ``public``: whether the model is public.

    Examples
    --------
    ::

        print(omni_fm.upload("finetuned/model", "your-name/seizures", dry_run=True)["names"])
    """
    repository, revision = hub.parse(hub_id)
    if revision:
        raise InputError(f"An upload goes to the main branch. Leave out @{revision}.")
    folder = resolve_model_folder(model)
    # Load the whole model, so that a broken one is not published.
    config = config_of(load_model(folder, "cpu"))
    baseline_files = [baseline_path(folder, number).name for number in range(len(config.baselines))]
    files = [CONFIG, WEIGHTS, CARD, *baseline_files]
    for name in files:
        require_content(folder / name)
    url = None
    if not dry_run:
        url, public = hub.upload(folder, files, repository, public)
    return {"files": files, "names": users_words(config), "url": url, "public": public}
