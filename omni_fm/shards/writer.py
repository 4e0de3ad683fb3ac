"""Write a shard set, or continue one that exists. These are the steps of ``omni-fm shard``.

A *shard set* is a folder of tar files (*shards*) that hold windows, with tables that describe them
and a *manifest* that lists them. ``Inputs`` gives access to the recordings, and its *spec* is the
user's settings. To *describe* a recording is to work out its rows in the tables, without cutting
windows. An ``Outcome`` says which recordings were usable, and why the others were not.

Workers write the recordings in *parts* of a few recordings, and each finished part leaves a
*journal* (see ``parts.py``). A run on a folder that already has journals checks that the stored
windows are still right, and writes only the recordings that are missing. The tables and the
manifest are written anew in every run, so a corrected annotation needs no new shards.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError, listing
from omni_fm.processes import run_in_workers, workers_for
from omni_fm.progress import progress
from omni_fm.shards import parts
from omni_fm.shards.format import FORMAT_VERSION, MANIFEST, PARTS
from omni_fm.shards.inputs import Inputs
from omni_fm.shards.spec import ShardSpec, fixed_settings
from omni_fm.storage import differences, lock_output_folder, parse_versioned, write_json

_SPEC_FILE = "spec.json"  # in the folder of the journals


def preview_shard_set(inputs: Inputs, out: Path, workers: int | None) -> parts.Outcome:
    """Describe the recordings and count their windows, but write nothing."""
    sizes = inputs.sizes()
    _require_same_spec(out, inputs.spec)
    outcome = _process_groups(inputs, parts.plan(sizes), sizes, workers, out=None)
    _check_outcome(inputs, outcome)
    return outcome


def write_shard_set(inputs: Inputs, out: Path, workers: int | None) -> parts.Outcome:
    """Write the recordings that ``out`` does not hold yet, and then the tables and the manifest."""
    sizes = inputs.sizes()
    with (
        lock_output_folder(out, [PARTS, "blocks.parquet"], "shard set"),
        _record_spec(out, inputs.spec),
    ):
        journals = parts.load_journals(out)
        outcome = _recheck_stored_recordings(inputs, journals, sizes, workers, out)

        # A journal also names the recordings that its worker tried and could not use.
        tried_names = {name for journal in journals for name in journal["tried"]}
        new_sizes = {name: size for name, size in sizes.items() if name not in tried_names}
        retry_sizes = {
            name: size
            for name, size in sizes.items()
            if name in tried_names and name not in outcome.entries
        }
        # Retries get separate parts, so that the others are grouped as in an uninterrupted run.
        groups = parts.plan(new_sizes) + parts.plan(retry_sizes)
        outcome.update(_process_groups(inputs, groups, sizes, workers, out))
        _check_outcome(inputs, outcome)

        # Imported late, because only this step needs pyarrow.parquet, which is slow to import.
        from omni_fm.shards.assembly import assemble

        assemble(out, inputs.spec, parts.load_journals(out), outcome)
    return outcome


def _require_same_spec(out: Path, spec: ShardSpec) -> None:
    """Refuse a folder that an earlier run has written with other settings."""
    spec_path = out / PARTS / _SPEC_FILE
    current_spec = spec.model_dump(mode="json")
    for path in (out / MANIFEST, spec_path):
        if not path.exists():
            continue
        stored = parse_versioned(path.read_bytes(), path, "shard set", FORMAT_VERSION, ["spec"])
        changes = differences(fixed_settings(stored["spec"]), fixed_settings(current_spec))
        if changes:
            raise InputError(
                f"{out} was made with another spec: {'; '.join(changes)}. "
                "Repeat the earlier settings, or choose a new --out."
            )
    if (out / MANIFEST).exists() and not spec_path.exists():
        raise InputError(
            f"{out} has lost its folder {PARTS}, so it cannot be checked against the "
            "input or added to. It can still be read. To shard again, choose a new --out."
        )


@contextmanager
def _record_spec(out: Path, spec: ShardSpec) -> Iterator[None]:
    """Save the spec for later runs to compare with. Remove it again if nothing gets stored."""
    _require_same_spec(out, spec)
    parts_folder = out / PARTS
    if not (parts_folder / _SPEC_FILE).exists():
        content = {"format_version": FORMAT_VERSION, "spec": spec.model_dump(mode="json")}
        write_json(parts_folder / _SPEC_FILE, content)
    try:
        yield
    finally:
        if not (out / MANIFEST).exists() and not any(parts_folder.glob("part-*.json")):
            shutil.rmtree(parts_folder)


def _recheck_stored_recordings(
    inputs: Inputs,
    journals: list[parts.Journal],
    sizes: Mapping[str, int],
    workers: int | None,
    out: Path,
) -> parts.Outcome:
    """Describe the stored recordings again, and refuse any whose windows would now differ."""
    entries = parts.entries_of(journals)
    remedy = "Choose a new --out; every command takes several shard sets."
    missing = [name for name in entries if name not in inputs.files]
    if missing:
        raise InputError(f"{out} holds {listing(missing, 3)}, which the input lacks. {remedy}")
    groups = [list(journal["recordings"]) for journal in journals]
    outcome = _process_groups(inputs, groups, sizes, workers, out=None)
    for name, entry in entries.items():
        if name not in outcome.descriptions:
            reason = (outcome.skipped | outcome.excluded)[name]
            raise InputError(f"{out} holds {name}, which can no longer be used. {reason}")
        # The identity maps each thing that decides the windows, such as "the unit", to a hash.
        for aspect, digest in outcome.descriptions[name].identity.items():
            if digest != entry["identity"].get(aspect):
                raise InputError(f"{out} holds {name}, but {aspect} changed since. {remedy}")
    outcome.entries = entries
    return outcome


def _process_groups(
    inputs: Inputs,
    groups: list[list[str]],
    sizes: Mapping[str, int],
    workers: int | None,
    out: Path | None,
) -> parts.Outcome:
    """Write each group of recordings as a part into ``out``. Without ``out``, only describe it."""
    names = [name for group in groups for name in group]
    position_of = {name: position for position, name in enumerate(names)}
    workers = workers or workers_for(sum(sizes[name] for name in names))
    workers = min(workers, len(groups))

    process: Callable[..., parts.Outcome]
    jobs: list[tuple[Any, ...]]
    if out:
        activity = "sharding"
        process = parts.write
        jobs = [(inputs.subset(group), out) for group in groups]
    else:
        activity = "reading"
        process = parts.survey
        jobs = [(inputs.subset(group),) for group in groups]

    outcome = parts.Outcome()
    with ExitStack() as stack:
        results: Iterable[parts.Outcome]
        # The workers start before the progress bar, because its thread would rule out forking.
        if workers > 1:
            results = stack.enter_context(run_in_workers(process, jobs, workers))
        show_progress = stack.enter_context(progress(activity, len(names), "recordings"))

        def show_share_written(name: str, share: float) -> None:
            show_progress(position_of[name] + share)

        if workers <= 1:
            # Only in this process can writing report its progress within a recording.
            keywords: dict[str, Any] = {"on_progress": show_share_written} if out else {}
            results = (process(*job, **keywords) for job in jobs)
        for result in results:
            outcome.update(result)
            # Show no progress until one recording is usable. If none is, the user then sees only
            # the error message.
            if outcome.descriptions:
                n_unusable = len(outcome.skipped) + len(outcome.excluded)
                show_progress(len(outcome.descriptions) + n_unusable)
    return outcome


def _check_outcome(inputs: Inputs, outcome: parts.Outcome) -> None:
    """Require a usable recording, and check the user's tables against the subjects."""
    if not outcome.entries:
        raise inputs.none_usable_error(outcome.skipped, outcome.excluded)
    inputs.tables.check_subjects(
        description.subject["subject"] for description in outcome.descriptions.values()
    )
