"""``omni-fm inspect``: describe a recording, a shard set, a model folder or a run.

- A *shard set* is a folder of windows that ``omni-fm shard`` has cut from recordings. Its tar files
  are the *shards*.
- A *model folder* holds a saved model, and a *run* is the output folder of a command such as
  ``pretrain``. Each kind of folder is recognised by a file that it always has.
- A *shard spec* holds the settings for reading and preprocessing recordings, such as the montage
  and the filters. It has that name because ``omni-fm shard`` takes the same settings.
"""

from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.inspection.descriptions import describe_model, describe_recording, describe_run
from omni_fm.logs import RECIPE
from omni_fm.models import hub
from omni_fm.models.config import CONFIG
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.recipes.layers import Overrides
from omni_fm.shards.format import MANIFEST, PARTS
from omni_fm.shards.locations import is_url
from omni_fm.storage import StrPath
from omni_fm.tables.text import require_content


def inspect(
    path: StrPath, *, verify: bool = False, plot: StrPath | None = None, overrides: Overrides = ()
) -> dict[str, Any]:
    """Describe a recording, a shard set, a model folder or a run.

    Parameters
    ----------
    path : path-like
        What to describe. A shard set may also be a URL, and a model may be ``"hf://OWNER/NAME"``
        on the Hugging Face Hub.
    verify : bool
        For a shard set: read every shard, and compare it with its checksum.
    plot : path-like, optional
        For a shard set: draw up to eight windows into this ``.png``, ``.svg`` or ``.pdf`` file.
    overrides : mapping or sequence of str
        For a recording: keys of a shard spec that say how to read it, as in
        ``{"source.sfreq": 256}``.

    Returns
    -------
    dict
        A description that JSON can hold. Its ``kind`` is ``"recording"``, ``"shard set"``,
        ``"model"`` or ``"run"``, and the other keys depend on the kind.

    Examples
    --------
    ::

        description = omni_fm.inspect("night.edf")
        print([channel["name"] for channel in description["channels"]])
    """
    local_path = Path(path).expanduser()
    if isinstance(path, str) and path.startswith(hub.PREFIXES):
        return describe_model(resolve_model_folder(path))
    # A URL is always read as a shard set. A finished shard set has a manifest file. One that is
    # still being written has only the folder PARTS, with its unfinished files.
    if is_url(path) or (local_path / MANIFEST).exists() or (local_path / PARTS).is_dir():
        from omni_fm.inspection.shard_sets import describe_shard_set  # pandas is slow to import

        plot_path = None if plot is None else Path(plot).expanduser()
        return describe_shard_set(path, verify, plot_path)

    require_content(local_path)  # refuses a missing file, or a Git LFS or git-annex pointer
    if verify or plot:
        raise InputError(f"--verify and --plot are for shard sets, and {local_path} is not one.")
    if overrides and local_path.is_dir():
        raise InputError(f"key=value is for reading a recording, and {local_path} is a folder.")
    if (local_path / CONFIG).exists():
        return describe_model(local_path)
    if (local_path / RECIPE).exists():
        return describe_run(local_path)
    if local_path.is_dir():
        raise InputError(
            f"{local_path} is not a shard set, a model folder or a run. Inspect one recording in "
            "it, or list them all with `omni-fm shard INPUT --out DIR --dry-run`."
        )
    return describe_recording(local_path, overrides)
