"""Format what ``omni_fm.inspect`` returns, as lines of text.

That function describes a recording, a shard set (a folder of windows that ``omni-fm shard`` wrote),
a model folder, or a run folder (the output of a command such as ``pretrain``). What is *left out*
was excluded on purpose, and what is *skipped* could not be read.
"""

from collections.abc import Iterator

from omni_fm.cli.printing import MAX_ROWS, Results, lines_of_counts, lines_of_list, table_lines
from omni_fm.cli.result_views import result_lines
from omni_fm.extension.errors import listing
from omni_fm.tables.writing import cell_text


def inspect_lines(description: Results) -> Iterator[str]:
    """Describe whichever of the four kinds was inspected."""
    yield f"{description['path']}: {description['kind']}"
    view_of_kind = {
        "recording": _recording_lines,
        "shard set": _shard_set_lines,
        "model": _model_lines,
        "run": _run_lines,
    }
    yield from view_of_kind[description["kind"]](description)


def _preprocessing_line(settings: Results) -> str:
    words = []
    for key in ("sfreq", "window", "stride", "notch", "highpass", "lowpass", "montage"):
        value = settings[key]
        if isinstance(value, float):
            words.append(f"{key}={value:g}")
        elif value is not None:
            words.append(f"{key}={value}")
    return f"{settings['modality']}: {' '.join(words)}"


def _recording_lines(recording: Results) -> Iterator[str]:
    modality = recording["modality"] or "modality unknown"
    yield f"{recording['duration']:g} s in {len(recording['segments']):,} segment(s), {modality}"
    rows = [
        {
            "channel": channel["name"],
            "Hz": f"{channel['sfreq']:g}",
            "unit": channel["unit"] or "unknown",
            # `left_out` holds the reason why a channel is not used, and is None if it is used.
            "left out": channel["left_out"] or "",
        }
        for channel in recording["channels"]
    ]
    yield from table_lines(rows)
    yield from lines_of_counts("Events", recording["events"])
    for warning in recording["warnings"]:
        yield f"Warning: {warning}"


def _shard_set_lines(shard_set: Results) -> Iterator[str]:
    table_keys = ["by_dataset", "by_modality"]
    subjects = "unknown subjects"
    if shard_set["subjects_identified"]:
        table_keys.append("by_subject")
        subjects = f"{shard_set['subjects']:,} subject(s)"
    yield (
        f"{shard_set['windows']:,} windows of {shard_set['recordings']:,} recording(s) from "
        f"{subjects}, {shard_set['hours']:,.2f} hours, {shard_set['bytes'] / 1e6:,.1f} MB"
    )
    for settings in shard_set["preprocessing"]:
        yield _preprocessing_line(settings)
    for key in table_keys:
        yield ""
        yield from table_lines(shard_set[key], MAX_ROWS)
    yield ""
    yield from lines_of_counts("Events", shard_set["events"])
    yield from lines_of_counts("Channels left out", shard_set["channels_left_out"])
    yield from lines_of_counts("Windows dropped", shard_set["dropped"])
    yield from lines_of_list("Recordings left out", shard_set["left_out"])
    yield from lines_of_list("Recordings skipped", shard_set["skipped"])
    for warning, recording_names in list(shard_set["warnings"].items())[:MAX_ROWS]:
        yield f"Warning: {listing(recording_names, 2)}: {warning}"
    if shard_set["verified"]:
        yield "Every shard matches its checksum."


def _model_lines(model: Results) -> Iterator[str]:
    from omni_fm.models.config import TrainingStage  # imported here, so that --help stays quick

    for kind in ("encoder", "objective", "adapter", "task"):
        choice = model[kind]
        if choice:
            options = [
                f"{key}={value}"
                for key, value in choice.items()
                if key != "name" and value is not None
            ]
            yield f"{kind}: {choice['name']} {' '.join(options)}".rstrip()
    if model["classes"]:
        yield f"classes: {', '.join(model['classes'])}"
    for settings in model["preprocessing"]:
        yield _preprocessing_line(settings)
    for training_stage in model["history"]:
        yield TrainingStage(**training_stage).describe()


def _run_lines(run: Results) -> Iterator[str]:
    if run["results"]:
        yield run["results"]["title"]
        yield from result_lines(run["results"])
        yield from lines_of_list("Failed", run["results"].get("failed", {}))
    elif run["last_logged"]:
        last_entry = run["last_logged"]
        yield f"Not finished: step {last_entry['step']:,} had loss {cell_text(last_entry['loss'])}"
    else:
        yield "Not finished: no step is logged yet"
    if run["checkpoints"]:
        yield f"Checkpoints: {', '.join(run['checkpoints'])}"
