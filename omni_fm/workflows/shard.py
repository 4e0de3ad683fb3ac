"""``omni-fm shard``: recordings in, a shard set out."""

import logging
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Modality
from omni_fm.processes import in_workers, require_workers, workers_for
from omni_fm.progress import progress
from omni_fm.recipes.layers import Overrides
from omni_fm.shards import parts
from omni_fm.shards.description import Description, warnings_of
from omni_fm.shards.format import FORMAT_VERSION, MANIFEST, PARTS
from omni_fm.shards.inputs import Inputs, log_warnings, open_inputs
from omni_fm.shards.spec import ShardSpec, binding
from omni_fm.signals.channel_names import is_named
from omni_fm.storage import StrPath, claim, differences, parse_versioned, write_json

log = logging.getLogger(__name__)


def shard(
    input: StrPath,
    out: StrPath,
    *,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
    workers: int | None = None,
    dry_run: bool = False,
) -> dict[str, Any]:
    """Cut a recording, or a folder of them, into a shard set.

    Returns a summary. Its ``skipped`` maps each recording that could not be used to the reason.
    Calling it again resumes, adds new recordings and brings the facts up to date.
    """
    require_workers(workers)
    inputs = open_inputs(input, spec, modality, overrides)
    out = Path(out).expanduser()
    sizes = inputs.sizes()
    if dry_run:
        _require_same_spec(out, inputs.spec)
        outcome = _run(inputs, parts.plan(sizes), sizes, workers, None)
        _require_some(inputs, outcome)
        return _summary(out, inputs.spec, outcome) | {"dry_run": True}

    with claim(out, [PARTS, "blocks.parquet"], "shard set"), _recorded(out, inputs.spec):
        done = parts.journals(out)
        outcome = _recheck(inputs, done, sizes, workers, out)
        # Recordings that failed before get parts of their own, so that the rest group as they did.
        tried = {name for journal in done for name in journal["tried"]}
        again = {n: size for n, size in sizes.items() if n in tried and n not in outcome.stored}
        new = {name: size for name, size in sizes.items() if name not in tried}
        outcome.update(_run(inputs, parts.plan(new) + parts.plan(again), sizes, workers, out))
        _require_some(inputs, outcome)

        from omni_fm.shards.assembly import assemble

        assemble(out, inputs.spec, parts.journals(out), outcome)
    return _summary(out, inputs.spec, outcome)


def _require_same_spec(out: Path, spec: ShardSpec) -> None:
    path = out / PARTS / "spec.json"
    now = spec.model_dump(mode="json")
    for earlier in (out / MANIFEST, path):
        if earlier.exists():
            stored = parse_versioned(
                earlier.read_bytes(), earlier, "shard set", FORMAT_VERSION, ["spec"]
            )
            if changed := differences(binding(stored["spec"]), binding(now)):
                raise InputError(
                    f"{out} was made with another spec: {'; '.join(changed)}. "
                    "Repeat the earlier settings, or choose a new --out."
                )
    if (out / MANIFEST).exists() and not path.exists():
        raise InputError(
            f"{out} has lost its folder {PARTS}, so it cannot be checked against the "
            "input or added to. It can still be read. To shard again, choose a new --out."
        )


@contextmanager
def _recorded(out: Path, spec: ShardSpec) -> Iterator[None]:
    """Bind the folder to its spec. A run that stores nothing leaves no trace."""
    _require_same_spec(out, spec)
    path, now = out / PARTS / "spec.json", spec.model_dump(mode="json")
    if not path.exists():
        write_json(path, {"format_version": FORMAT_VERSION, "spec": now})
    try:
        yield
    finally:
        if not (out / MANIFEST).exists() and not any(path.parent.glob("part-*.json")):
            shutil.rmtree(path.parent)


def _recheck(
    inputs: Inputs,
    done: list[dict[str, Any]],
    sizes: Mapping[str, int],
    workers: int | None,
    out: Path,
) -> parts.Outcome:
    """Read the facts of the stored recordings again, and refuse any whose windows would differ."""
    stored = {name: entry for journal in done for name, entry in journal["recordings"].items()}
    remedy = "Choose a new --out; every command takes several shard sets."
    if gone := [name for name in stored if name not in inputs.files]:
        raise InputError(f"{out} holds {listing(gone, 3)}, which the input lacks. {remedy}")
    groups = [list(journal["recordings"]) for journal in done]
    outcome = _run(inputs, groups, sizes, workers, None)
    for name, entry in stored.items():
        if name not in outcome.described:
            reason = (outcome.skipped | outcome.left_out)[name]
            raise InputError(f"{out} holds {name}, which can no longer be used. {reason}")
        identity = outcome.described[name].identity
        if changed := [what for what in identity if identity[what] != entry["identity"].get(what)]:
            raise InputError(f"{out} holds {name}, but {changed[0]} changed since. {remedy}")
    outcome.stored = stored
    return outcome


def _run(
    inputs: Inputs,
    groups: list[list[str]],
    sizes: Mapping[str, int],
    workers: int | None,
    out: Path | None,
) -> parts.Outcome:
    """Write each group as a part into ``out``, or only describe it if there is none."""
    outcome = parts.Outcome()
    names = [name for group in groups for name in group]
    workers = workers or workers_for(sum(sizes[name] for name in names))
    work: Callable[..., parts.Outcome] = parts.write if out else parts.survey
    jobs = [(inputs.only(group), *([out] if out else [])) for group in groups]
    with ExitStack() as stack:
        parallel = min(workers, len(groups)) > 1
        if parallel:
            results = stack.enter_context(in_workers(work, jobs, min(workers, len(groups))))
        what = "sharding" if out else "reading"
        update = stack.enter_context(progress(what, len(names), "recordings"))
        if not parallel:
            position = {name: number for number, name in enumerate(names)}
            tick = [lambda name, share: update(position[name] + share)] if out else []
            results = (work(*job, *tick) for job in jobs)
        for result in results:
            outcome.update(result)
            if outcome.described:  # else an error is coming, and it should stand alone
                update(len(outcome.described) + len(outcome.skipped) + len(outcome.left_out))
    return outcome


def _require_some(inputs: Inputs, outcome: parts.Outcome) -> None:
    if not outcome.stored:
        raise inputs.none_usable(outcome.skipped, outcome.left_out)
    inputs.tables.check_subjects(d.subject["subject"] for d in outcome.described.values())


def _warn(spec: ShardSpec, described: Mapping[str, Description]) -> None:
    log_warnings(warnings_of(described), "`omni-fm inspect --json`")
    left_out = {row["channel"] for d in described.values() for row in d.channels if row["left_out"]}
    if idle := [p for p in spec.exclude if not any(is_named(name, p) for name in left_out)]:
        log.warning("exclude: no recording has a channel named %s.", listing(idle))


def _summary(out: Path, spec: ShardSpec, outcome: parts.Outcome) -> dict[str, Any]:
    described = dict(sorted(outcome.described.items()))
    _warn(spec, described)
    dropped: dict[str, int] = {}
    for entry in outcome.stored.values():
        for _, fault, count in entry.get("dropped", []):
            dropped[fault] = dropped.get(fault, 0) + count
    return {
        "path": str(out),
        "windows": sum(entry["windows"] for entry in outcome.stored.values()),
        "dropped": dropped,
        "recordings": {
            name: {
                "subject": d.subject["subject"] if d.subject["identified"] else None,
                "modality": d.recording["modality"],
                "windows": outcome.stored[name]["windows"],
                "channels": [row["channel"] for row in d.channels if not row["left_out"]],
                "left_out": {
                    row["channel"]: row["left_out"] for row in d.channels if row["left_out"]
                },
                "warnings": d.warnings,
            }
            for name, d in described.items()
        },
        "left_out": dict(sorted(outcome.left_out.items())),
        "skipped": dict(sorted(outcome.skipped.items())),
    }
