"""A run's folder: one writer, one recipe, and results that are written last."""

import hashlib
import json
import logging
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import yaml
from torch import nn

from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Options
from omni_fm.logs import RECIPE, RESULTS
from omni_fm.recipes.schemas import FREE_TRAIN_KEYS
from omni_fm.recipes.yaml_text import parse_yaml, read_yaml
from omni_fm.shards.locations import Paths, as_texts
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath, atomic, claim, differences, write_json, write_text
from omni_fm.training.launch import Job, launch
from omni_fm.training.ranks import Ranks
from omni_fm.version import __version__

if TYPE_CHECKING:
    from omni_fm.report.pages import Titled

log = logging.getLogger(__name__)

PREDICTIONS = "predictions.parquet"
WINDOWS = "windows.parquet"
RESAMPLES = "resamples.parquet"


def start_run(
    job: Job,
    recipe: Options,
    shards: Paths,
    out: StrPath,
    nproc: int,
    apart: bool = False,
    **more: str | None,
) -> dict[str, Any]:
    """Call ``job(ranks, values, paths, folder, **more)`` on every rank.

    ``apart`` gives even one rank a process of its own.
    """
    arguments = {
        "values": recipe.model_dump(mode="json"),
        "paths": as_texts(shards),
        "folder": str(Path(out).expanduser()),
    }
    train = getattr(recipe, "train", None)
    return launch(job, nproc, arguments | more, apart or bool(train and train.uses_deepspeed))


def fingerprint(*things: object) -> str:
    """Digest arrays, and anything that JSON can hold."""
    checksum = hashlib.sha256()
    for thing in things:
        plain = thing.tolist() if isinstance(thing, np.ndarray) and thing.dtype == object else thing
        checksum.update(
            plain.tobytes() if isinstance(plain, np.ndarray) else json.dumps(plain).encode()
        )
    return f"sha256:{checksum.hexdigest()[:16]}"


def weights_fingerprint(network: nn.Module) -> str:
    weights = (value.cpu().numpy() for value in network.state_dict().values())
    return fingerprint(*weights).removeprefix("sha256:")


def shards_fingerprint(shards: ShardSet) -> str:
    return fingerprint([shard["sha256"] for m in shards.manifests for shard in m["shards"]])


@contextmanager
def open_run(
    out: Path,
    ranks: Ranks,
    command: str,
    recipe: Mapping[str, Any],
    shards: ShardSet,
    digests: Mapping[str, str],
) -> Iterator[dict[str, Any] | None]:
    """Hold the folder for this run, and yield its results if it has finished before.

    ``digests`` stand for the inputs, each under the words that name it in a message.
    """
    provenance = {
        "command": command,
        "shards": shards.paths,
        "digests": {"the shard sets": shards_fingerprint(shards), **digests},
        "versions": {"omni-fm": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("torch", "numpy")},
    }
    content = {**recipe, "provenance": provenance}
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
    with ExitStack() as stack:
        finished = None
        if ranks.is_first:
            stack.enter_context(claim(out, [RECIPE], "run folder"))
            if (out / RECIPE).exists():
                _require_same(out, read_yaml(out / RECIPE), parse_yaml(text, RECIPE))
            if (out / RESULTS).exists():
                finished = json.loads((out / RESULTS).read_bytes())
                if not finished.get("failed"):
                    log.info("%s has finished before. To run it anew, choose another --out.", out)
            else:
                write_text(out / RECIPE, text)
                stack.callback(_forget_if_nothing_was_made, out)
        yield ranks.gather(finished)[0]


def _require_same(out: Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    old, new = before.pop("provenance", None), now.pop("provenance")
    if not isinstance(old, dict):
        raise InputError(f"{out} holds a {RECIPE} that no run wrote. Give --out a new folder.")
    changes = differences(_binding(before), _binding(now))
    if old["command"] != new["command"]:
        changes = [f"the command was {old['command']} and is now {new['command']}"]
    elif changed := [
        what for what in new["digests"] if new["digests"][what] != old["digests"].get(what)
    ]:
        if changed[0] == "the shard sets":
            changes.append(f"the data differ from what it had in {', '.join(old['shards'])}")
        changes = changes or [f"{changed[0]} changed"]
    if changes:
        raise InputError(
            f"{out} holds another run: {'; '.join(changes)}. Repeat that run's command on its own "
            "data to resume it, or choose a new --out."
        )


def _binding(values: Any) -> Any:
    """Leave out the keys that may change. A benchmark has them within the recipes that it sets."""
    if not isinstance(values, dict):
        return values
    bound = {key: _binding(own) for key, own in values.items()}
    if isinstance(train := bound.get("train"), dict):
        bound["train"] = {key: own for key, own in train.items() if key not in FREE_TRAIN_KEYS}
    return {key: own for key, own in bound.items() if own != {}}


def _forget_if_nothing_was_made(out: Path) -> None:
    """A run that was refused at its start should not bind the folder to its recipe."""
    files = [path for path in out.rglob("*") if path.is_file() and not path.name.startswith(".")]
    if all(path.name == RECIPE or path.stat().st_size == 0 for path in files):
        for path in files:
            path.unlink()


def finish(
    out: Path,
    results: dict[str, Any],
    tables: Mapping[str, pd.DataFrame] = {},
    own: Iterable["Titled"] = (),
) -> None:
    """``own`` are the network's figures."""
    from omni_fm.report.run import write_report

    for name, table in tables.items():
        with atomic(out / name) as temporary, temporary.open("wb") as file:
            table.to_parquet(file, index=False)
    write_report(out, results, tables.get(PREDICTIONS), own)
    write_json(out / RESULTS, results)
