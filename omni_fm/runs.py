"""Start a run, protect its output folder, and write its results.

A *run* is one pretraining, fine-tuning, evaluation, explanation or benchmark. Its *recipe* is its
settings, and its data are *shard sets*: folders of prepared EEG windows. A *rank* is one process of
a distributed run.

Only one run at a time may write to a folder. The folder keeps a copy of the recipe and hashes of
the inputs. Repeating the same command therefore resumes the run, and a different command is
refused. ``results.json`` is written last, and marks the run as finished.
"""

import json
import logging
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import yaml

from omni_fm.digests import digest_values
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Options
from omni_fm.logs import RECIPE, RESULTS
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import RESUMABLE_TRAIN_KEYS
from omni_fm.recipes.yaml_text import parse_yaml, read_yaml
from omni_fm.shards.locations import Paths, path_strings
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath, atomic, differences, lock_output_folder, write_json, write_text
from omni_fm.training.launch import Job, launch
from omni_fm.version import __version__

if TYPE_CHECKING:
    from omni_fm.report.pages import TitledFigure

log = logging.getLogger(__name__)

PREDICTIONS = "predictions.parquet"  # for each thing that is scored, such as a channel
WINDOWS = "windows.parquet"  # the probabilities for each test window
RESAMPLES = "resamples.parquet"  # the scores of the bootstrap resamples

# The key under which the saved recipe has the hash of the data.
_SHARDS_DIGEST = "the shard sets"


def start_run(
    job: Job,
    recipe: Options,
    shards: Paths,
    out: StrPath,
    nproc: int,
    separate_process: bool = False,
    **more_arguments: str | None,
) -> dict[str, Any]:
    """Call ``job(ranks, recipe_values, shard_paths, folder, **more_arguments)`` on every rank.

    ``nproc`` is the number of ranks to start, and the job's results are returned. The job gets
    plain values, because they may have to be sent to other processes as JSON. With
    ``separate_process``, the job runs in a new process even if there is only one rank.
    """
    arguments = {
        "recipe_values": recipe.model_dump(mode="json"),
        "shard_paths": path_strings(shards),
        "folder": str(Path(out).expanduser()),
    }
    train = getattr(recipe, "train", None)
    # DeepSpeed would leave a process group behind in the caller's process.
    uses_deepspeed = bool(train and train.uses_deepspeed)
    return launch(job, nproc, arguments | more_arguments, separate_process or uses_deepspeed)


@contextmanager
def open_run(
    out: Path,
    ranks: Ranks,
    command: str,
    recipe: Mapping[str, Any],
    shards: ShardSet,
    digests: Mapping[str, str],
) -> Iterator[dict[str, Any] | None]:
    """Lock the folder ``out`` for this run, or refuse a folder that holds a different run.

    Every rank must enter this context. It yields the saved results if the run has finished before,
    and otherwise None.

    ``digests`` has a hash of each input other than the recipe and the shard sets. Its keys are
    phrases such as "the labels", which the error message uses to say which input has changed.
    """
    shard_hashes = [
        shard["sha256"] for manifest in shards.manifests for shard in manifest["shards"]
    ]
    provenance = {
        "command": command,
        "shards": shards.paths,
        "digests": {_SHARDS_DIGEST: digest_values(shard_hashes), **digests},
        "versions": {
            "omni-fm": __version__,
            "python": platform.python_version(),
            "torch": version("torch"),
            "numpy": version("numpy"),
        },
    }
    recipe_text = yaml.safe_dump(
        {**recipe, "provenance": provenance}, sort_keys=False, allow_unicode=True
    )
    with ExitStack() as stack:
        saved_results = None
        if ranks.is_first:
            stack.enter_context(lock_output_folder(out, [RECIPE], "run folder"))
            if (out / RECIPE).exists():
                _require_same_run(out, read_yaml(out / RECIPE), parse_yaml(recipe_text, RECIPE))
            if (out / RESULTS).exists():
                saved_results = json.loads((out / RESULTS).read_bytes())
                if not saved_results.get("failed"):
                    log.info("%s has finished before. To run it anew, choose another --out.", out)
            else:
                write_text(out / RECIPE, recipe_text)
                stack.callback(_clear_folder_if_no_output, out)
        # Only the first rank has looked at the folder, so every rank takes its answer.
        yield ranks.gather(saved_results)[0]


def finish_run(
    out: Path,
    results: dict[str, Any],
    tables: Mapping[str, pd.DataFrame] = {},
    network_figures: Iterable["TitledFigure"] = (),
) -> None:
    """Write the tables, then the HTML report, and last ``results.json``.

    The keys of ``tables`` are file names. ``network_figures`` are further figures for the report.
    """
    from omni_fm.report.run import write_report  # here, so other ranks never import matplotlib

    for name, table in tables.items():
        write_parquet(out / name, table)
    write_report(out, results, tables.get(PREDICTIONS), network_figures)
    write_json(out / RESULTS, results)


def write_parquet(path: Path, table: pd.DataFrame) -> None:
    """Write a table so that an interruption never leaves a half-written file at ``path``."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        table.to_parquet(file, index=False)


def _require_same_run(out: Path, saved: dict[str, Any], current: dict[str, Any]) -> None:
    """Raise an error if the recipe or inputs saved in the folder differ from the current ones."""
    old_provenance = saved.pop("provenance", None)
    new_provenance = current.pop("provenance")
    if not isinstance(old_provenance, dict):
        raise InputError(f"{out} holds a {RECIPE} that no run wrote. Give --out a new folder.")
    changes = differences(_without_resumable_keys(saved), _without_resumable_keys(current))
    old_command, new_command = old_provenance["command"], new_provenance["command"]
    if old_command != new_command:
        changes = [f"the command was {old_command} and is now {new_command}"]
    else:
        changed_inputs = [
            name
            for name, digest in new_provenance["digests"].items()
            if digest != old_provenance["digests"].get(name)
        ]
        if _SHARDS_DIGEST in changed_inputs:
            old_paths = ", ".join(old_provenance["shards"])
            changes.append(f"the data differ from those that the run read from {old_paths}")
        if changed_inputs and not changes:
            changes.append(f"{changed_inputs[0]} changed")
    if changes:
        raise InputError(
            f"{out} holds another run: {'; '.join(changes)}. Repeat that run's command on its own "
            "data to resume it, or choose a new --out."
        )


def _without_resumable_keys(values: Any) -> Any:
    """Copy a recipe without the ``train`` settings that may change when a run is resumed.

    The function is recursive, because a benchmark's recipe contains other recipes. Sections that
    end up empty are dropped too.
    """
    if not isinstance(values, dict):
        return values
    recipe = {key: _without_resumable_keys(value) for key, value in values.items()}
    train = recipe.get("train")
    if isinstance(train, dict):
        recipe["train"] = {
            key: value for key, value in train.items() if key not in RESUMABLE_TRAIN_KEYS
        }
    return {key: value for key, value in recipe.items() if value != {}}


def _clear_folder_if_no_output(out: Path) -> None:
    """Delete the saved recipe and any empty files, if the run has written nothing else.

    A run may stop at its start because of a wrong setting. The user can then correct the setting
    and use the same folder again.
    """
    files = [path for path in out.rglob("*") if path.is_file() and not path.name.startswith(".")]
    if all(path.name == RECIPE or path.stat().st_size == 0 for path in files):
        for path in files:
            path.unlink()
