"""Download model folders from the Hugging Face Hub, and upload them to it."""

import fnmatch
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from omni_fm.extension.discovery import describe_error
from omni_fm.extension.errors import InputError
from omni_fm.models.config import CARD, CONFIG, WEIGHTS, read_config

PREFIXES = ("hf://", "https://huggingface.co/")
REPOSITORY = re.compile(r"(?P<owner>\w[\w.-]*)/(?P<name>\w[\w.-]*)(@(?P<revision>[\w./-]+))?", re.A)
_BASELINES = "baseline-*.txt"


def parse(text: str) -> tuple[str, str | None]:
    """Split ``OWNER/NAME@REVISION`` into the repository and the revision, which may be None."""
    prefix = next((prefix for prefix in PREFIXES if text.startswith(prefix)), "")
    match = REPOSITORY.fullmatch(text.removeprefix(prefix).rstrip("/"))
    if not match:
        raise InputError(f"'{text}' does not name a model on the Hub. Write OWNER/NAME.")
    return f"{match['owner']}/{match['name']}", match["revision"]


def download(text: str) -> Path:
    """Download a model into the Hub's local cache, and return its folder.

    Only the files of an omni-fm model are fetched, whatever else the repository holds.
    """
    from huggingface_hub import snapshot_download

    repository, revision = parse(text)
    with _hub_errors_as_messages(repository):
        # The config comes first, so that another library's weights are not fetched in vain.
        folder = Path(snapshot_download(repository, revision=revision, allow_patterns=CONFIG))
        if not (folder / CONFIG).is_file():
            raise InputError(f"{repository} on the Hub has no {CONFIG}, so it is not a model.")
        read_config(folder)
        model_files = [CONFIG, WEIGHTS, CARD, _BASELINES]
        return Path(snapshot_download(repository, revision=revision, allow_patterns=model_files))


def upload(folder: Path, files: Sequence[str], repository: str, public: bool) -> tuple[str, bool]:
    """Write the files in one commit. Return the model's address, and whether it is public."""
    from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi

    api = HfApi(library_name="omni-fm")
    with _hub_errors_as_messages(repository):
        address = api.create_repo(repository, private=not public, exist_ok=True)
        is_public = not api.model_info(repository).private
        if is_public and not public:
            raise InputError(
                f"{repository} is public already, so nothing was uploaded. Pass --public, or "
                "choose another name."
            )
        # An earlier upload may have had more baselines than this one.
        stale_files = set(fnmatch.filter(api.list_repo_files(repository), _BASELINES)) - set(files)
        changes = [
            *(CommitOperationDelete(name) for name in sorted(stale_files)),
            *(CommitOperationAdd(name, folder / name) for name in files),
        ]
        api.create_commit(repository, changes, commit_message="Upload an omni-fm model")
    return str(address), is_public


@contextmanager
def _hub_errors_as_messages(repository: str) -> Iterator[None]:
    """Turn the Hub client's errors into ``InputError``, and show progress only on a terminal."""
    from huggingface_hub import errors, utils

    hide_bars = not (sys.stderr.isatty() or utils.are_progress_bars_disabled())
    if hide_bars:
        utils.disable_progress_bars()
    try:
        yield
    except InputError:
        raise
    except errors.RevisionNotFoundError:
        raise InputError(f"{repository} on the Hub has no such revision. Check it.") from None
    except Exception as error:  # each version of the client has its own HTTP library's errors
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status in (401, 403, 404):
            raise InputError(
                f"The Hub has no {repository}, or does not allow this to you. Check the name, "
                "and log in with `hf auth login`."
            ) from None
        raise InputError(
            f"The Hub cannot be reached for {repository} ({describe_error(error)[:120]}). Check "
            "the name, the connection and HF_HUB_OFFLINE."
        ) from None
    finally:
        if hide_bars:
            utils.enable_progress_bars()
