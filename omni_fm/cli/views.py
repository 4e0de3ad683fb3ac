"""Format the results of the commands that write no report, as lines of text.

Each function takes what the Python function of that command returns. ``result_views`` has the
commands with a report, ``inspect_views`` has ``inspect``, and ``plugin_views`` has ``plugins``.
"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from omni_fm.cli.printing import (
    PREVIEW_ROWS,
    Results,
    lines_of_counts,
    lines_of_list,
    note_lines,
    table_lines,
)
from omni_fm.extension.errors import listing
from omni_fm.tables.writing import cell_text


def shard_lines(summary: Results) -> Iterator[str]:
    """Say what ``omni-fm shard`` wrote or, in a dry run, what it would write."""
    recordings = summary["recordings"]
    totals = (
        f"{summary['windows']:,} windows of {len(recordings):,} recording(s) to {summary['path']}"
    )
    if summary.get("dry_run"):
        yield from _dry_run_lines(recordings)
        # `left_out` maps each excluded recording to the reason.
        yield from lines_of_list("Recordings left out", summary["left_out"], max_rows=None)
        yield f"Would write up to {totals}"
        return
    channels_by_reason: Counter[str] = Counter()
    for recording in recordings.values():
        channels_by_reason.update(recording["left_out"].values())
    yield f"Wrote {totals}"
    yield from lines_of_counts("Channels left out", channels_by_reason)
    yield from lines_of_counts("Windows dropped", summary["dropped"])
    yield from lines_of_list("Recordings left out", summary["left_out"], PREVIEW_ROWS)


def _dry_run_lines(recordings: Results) -> Iterator[str]:
    """List the recordings. Channels are listed only where they differ from those above."""
    previous_channels = None
    for name, recording in recordings.items():
        subject = f"subject {recording['subject']}" if recording["subject"] else "no subject"
        yield f"{name}: {subject}, {recording['modality']}, {recording['windows']:,} windows"
        channels = (recording["channels"], recording["left_out"])
        if channels != previous_channels:
            yield f"  reads {', '.join(recording['channels'])}"
            for channel, reason in recording["left_out"].items():
                yield f"  leaves out {channel}: {reason}"
        previous_channels = channels


def detect_lines(results: Results, out: Path) -> Iterator[str]:
    """Count the detected events, and list the channels with the highest event rates."""
    recordings = {channel["recording"] for channel in results["channels"]}
    yield f"Wrote {len(results['events']):,} events of {len(recordings):,} recording(s) to {out}"
    channels = sorted(results["channels"], key=lambda channel: -(channel["per_minute"] or 0))
    yield from table_lines(channels[:PREVIEW_ROWS])
    yield from lines_of_list("Recordings left out", results["left_out"], PREVIEW_ROWS)


def agreement_lines(results: Results) -> Iterator[str]:
    """Show Cohen's κ for each pair of tables, and Fleiss' κ for all."""
    yield f"{results['items']:,} {results['unit']}"
    yield from table_lines(results["pairs"])
    yield f"Fleiss' κ: {cell_text(results['fleiss'])}"
    yield from note_lines(results["notes"])


def audio_lines(results: Results, out: Path) -> Iterator[str]:
    """Say what the audio file holds."""
    yield f"Wrote {results['duration']:g} s of {results['channel']} to {out}"
    yield from note_lines(results["notes"])


def import_lines(results: Results, out: Path) -> Iterator[str]:
    """Describe the imported model, and what it was trained on."""
    line = f"{results['encoder']['name']} with {results['parameters']:,} parameters"
    if results["classes"]:
        line += f", and a head for {listing(results['classes'])}"
    yield line
    yield from results["history"]
    yield from note_lines(results["notes"])
    yield f"Model: {out}"


def export_lines(results: Results, out: Path) -> Iterator[str]:
    """Describe the input of the exported model, and how closely it matches the original."""
    shape = ", ".join(map(str, results["shape"])) if results["format"] == "onnx" else "time"
    yield f"Wrote {out}, for windows of shape (batch, {shape}) in µV at {results['sfreq']:g} Hz"
    yield (
        "On simulated windows, the export differs from the model by up to "
        f"{results['difference']:.1e}."
    )
    yield from _stored_name_lines(results)
    yield from note_lines(results["notes"])


def upload_lines(results: Results) -> Iterator[str]:
    """List the uploaded files, and say where they are."""
    yield f"Files: {', '.join(results['files'])}"
    yield from _stored_name_lines(results)
    if results["url"]:
        visibility = "public" if results["public"] else "private"
        yield f"Uploaded as {visibility}: {results['url']}"
    else:
        yield "Nothing was sent."


def _stored_name_lines(results: Results) -> Iterator[str]:
    """List the names from the user's data, such as those of classes, that a shared model holds."""
    names_by_kind = {kind: ", ".join(names) for kind, names in results["names"].items()}
    title = "The model holds these words. Check that none identifies a person"
    yield from lines_of_list(title, names_by_kind)
