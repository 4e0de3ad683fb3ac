"""Start a run, guard its folder, and write its results.

A *run* is one pretraining, fine-tuning, evaluation, explanation or benchmark. Its folder has one
writer and one recipe, so repeating a command resumes it, and another command is refused.
``results.json`` is written last, and marks the run as finished.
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

PREDICTIONS = "predictions.parquet"
WINDOWS = "windows.parquet"
RESAMPLES = "resamples.parquet"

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

    The arguments are plain values, because they may have to reach other processes as JSON.
    With ``separate_process``, even a single rank gets a process of its own.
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
    """Lock the folder for this run, and yield its results if it has finished before.

    ``digests`` are hashes of the run's other inputs. Each key names its input in the message that
    refuses a folder whose run had another.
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
    text = yaml.safe_dump({**recipe, "provenance": provenance}, sort_keys=False, allow_unicode=True)
    with ExitStack() as stack:
        finished = None
        if ranks.is_first:
            stack.enter_context(lock_output_folder(out, [RECIPE], "run folder"))
            if (out / RECIPE).exists():
                _require_same_run(out, read_yaml(out / RECIPE), parse_yaml(text, RECIPE))
            if (out / RESULTS).exists():
                finished = json.loads((out / RESULTS).read_bytes())
                if not finished.get("failed"):
                    log.info("%s has finished before. To run it anew, choose another --out.", out)
            else:
                write_text(out / RECIPE, text)
                stack.callback(_forget_if_nothing_was_made, out)
        yield ranks.gather(finished)[0]


def finish_run(
    out: Path,
    results: dict[str, Any],
    tables: Mapping[str, pd.DataFrame] = {},
    network_figures: Iterable["TitledFigure"] = (),
) -> None:
    """Write the tables, each under its file name, then the report, and then the results."""
    from omni_fm.report.run import write_report  # only the first rank need import matplotlib

    for name, table in tables.items():
        write_parquet(out / name, table)
    write_report(out, results, tables.get(PREDICTIONS), network_figures)
    write_json(out / RESULTS, results)


def write_parquet(path: Path, table: pd.DataFrame) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        table.to_parquet(file, index=False)


def _require_same_run(out: Path, saved: dict[str, Any], current: dict[str, Any]) -> None:
    """Compare the folder's recipe and inputs with this command's."""
    old, new = saved.pop("provenance", None), current.pop("provenance")
    if not isinstance(old, dict):
        raise InputError(f"{out} holds a {RECIPE} that no run wrote. Give --out a new folder.")
    changes = differences(_fixed_keys(saved), _fixed_keys(current))
    if old["command"] != new["command"]:
        changes = [f"the command was {old['command']} and is now {new['command']}"]
    else:
        changed_inputs = [
            name for name, digest in new["digests"].items() if digest != old["digests"].get(name)
        ]
        if _SHARDS_DIGEST in changed_inputs:
            changes.append(f"the data differ from what it had in {', '.join(old['shards'])}")
        if changed_inputs and not changes:
            changes.append(f"{changed_inputs[0]} changed")
    if changes:
        raise InputError(
            f"{out} holds another run: {'; '.join(changes)}. Repeat that run's command on its own "
            "data to resume it, or choose a new --out."
        )


def _fixed_keys(values: Any) -> Any:
    """Drop the keys that may change when a run resumes. A benchmark has them at any depth."""
    if not isinstance(values, dict):
        return values
    fixed = {key: _fixed_keys(value) for key, value in values.items()}
    train = fixed.get("train")
    if isinstance(train, dict):
        fixed["train"] = {
            key: value for key, value in train.items() if key not in RESUMABLE_TRAIN_KEYS
        }
    return {key: value for key, value in fixed.items() if value != {}}


def _forget_if_nothing_was_made(out: Path) -> None:
    """A run that was refused at its start should not bind the folder to its recipe."""
    files = [path for path in out.rglob("*") if path.is_file() and not path.name.startswith(".")]
    if all(path.name == RECIPE or path.stat().st_size == 0 for path in files):
        for path in files:
            path.unlink()
