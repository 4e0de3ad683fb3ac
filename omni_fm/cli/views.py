"""Turns what the workflows return into lines of plain text."""

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import listing
from omni_fm.report import sentences
from omni_fm.tables.writing import cell_text, interval_text

MOST_ROWS = 20

Found = Mapping[str, Any]


def table(rows: Sequence[Found], most: int | None = None) -> Iterator[str]:
    """Words go to the left of their column, and numbers to the right."""
    if not rows:
        return
    columns = list(rows[0])
    lines = [columns, *([cell_text(row.get(name)) for name in columns] for row in rows[:most])]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    aligns = ["<" if isinstance(rows[0][name], str) else ">" for name in columns]
    for cells in lines:
        parts = zip(cells, aligns, widths, strict=True)
        yield "  ".join(f"{cell:{align}{width}}" for cell, align, width in parts).rstrip()
    if most and len(rows) > most:
        yield f"… and {len(rows) - most:,} more; --json lists all"


def _counts(title: str, counts: Mapping[str, int]) -> Iterator[str]:
    if present := [f"{name} ({count:,})" for name, count in counts.items() if count]:
        yield f"{title}: {listing(present, 12)}"


def _reasons(title: str, reasons: Mapping[str, Any], most: int | None = MOST_ROWS) -> Iterator[str]:
    if reasons:
        yield f"{title}:"
    for name, reason in list(reasons.items())[:most]:
        yield f"  {name}: {reason}"
    if most and len(reasons) > most:
        yield f"  … and {len(reasons) - most:,} more; `omni-fm inspect --json` lists all"


def _scores(scores: Mapping[str, Found]) -> Iterator[str]:
    shown = sentences.MAIN_METRICS
    yield from table(
        [{"": name} | {key: own[key] for key in shown} for name, own in scores.items()]
    )


def _tested_on(results: Found) -> str:
    split, test = results["split"], results["split"]["parts"]["test"]
    return (
        f"{listing(results['classes'])}: {test['windows']:,} windows of "
        f"{len(test['subjects']):,} test {split['by']}(s)"
    )


def _scored(results: Found) -> Iterator[str]:
    yield _tested_on(results)
    if results["positive"]:
        yield f"The positive class is {results['positive']}."
    flattered = results["test_threshold"]
    rows = [
        {
            "": name,
            "model": value,
            "95% interval": interval_text(*results["intervals"]["model"][name] or ()),
        }
        | {baseline: scores[name] for baseline, scores in results["baselines"].items()}
        | ({"model, test-set threshold": flattered["metrics"].get(name, "")} if flattered else {})
        for name, value in results["metrics"].items()
    ]
    for name in ("brier", "ece") if results["calibration"] else ():
        scores = {who: own[name] for who, own in results["calibration"].items()}
        rows.append(dict.fromkeys(rows[0], "") | {"": name} | scores)
    yield from table(rows)
    yield from sentences.explanation(results)


def _pretrained(results: Found) -> Iterator[str]:
    losses = {"loss": results["loss"], "validation loss": (results["validation"] or {}).get("loss")}
    known = [f"{name} {value:.3f}" for name, value in losses.items() if value is not None]
    yield ", ".join([f"{results['steps']:,} steps", *known])


def _predicted(results: Found) -> Iterator[str]:
    yield sentences.found(results)
    yield from table(results["channels"][:5])


def _benchmarked(results: Found) -> Iterator[str]:
    for task in results["tasks"]:
        yield from (
            "",
            f"{task['name']}, by {task['unit']}",
            *table(sentences.benchmark_scores(task)),
        )
        yield from (f"Note: {note}" for note in task["notes"])


def _explained(results: Found) -> Iterator[str]:
    yield f"{results['windows']:,} windows"
    yield from table(sorted(results["features"], key=lambda own: -own["highest"])[:5])
    yield from table(sorted(results["bands"], key=lambda own: -own["mean_absolute"])[:5])
    yield from table(results["cka"])
    if results["corpus_test"]:
        yield sentences.confounding(results["corpus_test"])


def _results(results: Found) -> Iterator[str]:
    views = {
        "pretrain": _pretrained,
        "predict": _predicted,
        "benchmark": _benchmarked,
        "explain": _explained,
        "waveforms": lambda found: table(found["channels"][:5]),
    }
    yield from views.get(results["command"], _scored)(results)
    if "failed" not in results:  # those are listed apart
        yield from (f"Note: {note}" for note in results["notes"] + results.get("verdicts", []))


def finished(results: Found, out: Path) -> Iterator[str]:
    yield from _results(results)
    if results["command"] in ("pretrain", "finetune"):
        yield f"Model: {out / ('fold-N/model' if 'folds' in results else 'model')}"
    yield f"Report: {out / 'report.html'}"


def imported(found: Found, out: Path) -> Iterator[str]:
    head = f", and a head for {listing(found['classes'])}" if found["classes"] else ""
    yield f"{found['encoder']['name']} with {found['parameters']:,} parameters{head}"
    yield from found["history"]
    yield from (f"Note: {note}" for note in found["notes"])
    yield f"Model: {out}"


def _words(found: Found) -> Iterator[str]:
    names = {key: ", ".join(own) for key, own in found["names"].items()}
    yield from _reasons("The model holds these words. See that none identifies a person", names)


def exported(found: Found, out: Path) -> Iterator[str]:
    shape = ", ".join(map(str, found["shape"] if found["format"] == "onnx" else ["time"]))
    yield f"Wrote {out}, for windows of shape (batch, {shape}) in µV at {found['sfreq']:g} Hz"
    yield f"On simulated windows, it differs from the model by up to {found['difference']:.1e}."
    yield from _words(found)
    yield from (f"Note: {note}" for note in found["notes"])


def uploaded(found: Found) -> Iterator[str]:
    yield f"Files: {', '.join(found['files'])}"
    yield from _words(found)
    who = "public" if found["public"] else "private"
    yield f"Uploaded as {who}: {found['url']}" if found["url"] else "Nothing was sent."


def scaffolded(files: Sequence[str], name: str, out: Path) -> Iterator[str]:
    yield from (f"Wrote {out / file}" for file in files)
    yield f"Next: pip install -e {shlex.quote(str(out.absolute()))} && omni-fm plugins check {name}"


def checked(rows: Sequence[Found]) -> Iterator[str]:
    told = {""}
    for row in rows:
        again = " (as above)" * (row["message"] in told - {""})
        yield f"{row['result']:<8} {row['check']}{again}"
        yield from [f"{'':<9}{row['message']}"] * (row["message"] not in told)
        told.add(row["message"])
    counts = Counter(row["result"] for row in rows)
    yield ", ".join(f"{count} {result}" for result, count in counts.most_common())


def detected(found: Found, out: Path) -> Iterator[str]:
    events, channels = found["events"], found["channels"]
    recordings = {own["recording"] for own in channels}
    yield f"Wrote {len(events):,} events of {len(recordings):,} recording(s) to {out}"
    yield from table(sorted(channels, key=lambda own: -(own["per_minute"] or 0))[:5])
    yield from _reasons("Recordings left out", found["left_out"], 5)


def agreed(found: Found) -> Iterator[str]:
    yield f"{found['items']:,} {found['unit']}"
    yield from table(found["pairs"])
    yield f"Fleiss' κ: {cell_text(found['fleiss'])}"
    yield from (f"Note: {note}" for note in found["notes"])


def demo(found: Found) -> Iterator[str]:
    yield from ("", _tested_on(found))
    yield from _scores(found["scores"])
    yield from (f"Note: {note}" for note in found["notes"])
    yield from _reasons("Reports", found["reports"])


def sharded(summary: Found) -> Iterator[str]:
    recordings = summary["recordings"]
    size = (
        f"{summary['windows']:,} windows of {len(recordings):,} recording(s) to {summary['path']}"
    )
    if summary.get("dry_run"):
        before = None
        for name, found in recordings.items():
            who = f"subject {found['subject']}" if found["subject"] else "no subject"
            yield f"{name}: {who}, {found['modality']}, {found['windows']:,} windows"
            if before == (before := (found["channels"], found["left_out"])):
                continue  # its channels are those of the one above
            yield f"  reads {', '.join(found['channels'])}"
            yield from (f"  leaves out {c}: {why}" for c, why in found["left_out"].items())
        yield from _reasons("Recordings left out", summary["left_out"], None)
        yield f"Would write up to {size}"
        return
    left_out: dict[str, int] = {}
    for reason in (why for found in recordings.values() for why in found["left_out"].values()):
        left_out[reason] = left_out.get(reason, 0) + 1
    yield f"Wrote {size}"
    yield from _counts("Channels left out", left_out)
    yield from _counts("Windows dropped", summary["dropped"])
    yield from _reasons("Recordings left out", summary["left_out"], 5)


def inspected(found: Found) -> Iterator[str]:
    yield f"{found['path']}: {found['kind']}"
    views = {"recording": _recording, "shard set": _shard_set, "model": _model, "run": _run}
    yield from views[found["kind"]](found)


def _preprocessing(settings: Found) -> str:
    keys = ("sfreq", "window", "stride", "notch", "highpass", "lowpass", "montage")
    values = {key: settings[key] for key in keys if settings[key] is not None}
    pairs = (f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in values.items())
    return f"{settings['modality']}: {' '.join(pairs)}"


def _recording(found: Found) -> Iterator[str]:
    modality = found["modality"] or "modality unknown"
    yield f"{found['duration']:g} s in {len(found['segments']):,} segment(s), {modality}"
    yield from table(
        [
            {
                "channel": channel["name"],
                "Hz": f"{channel['sfreq']:g}",
                "unit": channel["unit"] or "unknown",
                "left out": channel["left_out"] or "",
            }
            for channel in found["channels"]
        ]
    )
    yield from _counts("Events", found["events"])
    yield from (f"Warning: {warning}" for warning in found["warnings"])


def _shard_set(found: Found) -> Iterator[str]:
    who = (
        f"{found['subjects']:,} subject(s)" if found["subjects_identified"] else "unknown subjects"
    )
    yield (
        f"{found['windows']:,} windows of {found['recordings']:,} recording(s) from {who}, "
        f"{found['hours']:,.2f} hours, {found['bytes'] / 1e6:,.1f} MB"
    )
    yield from map(_preprocessing, found["preprocessing"])
    for key in ("by_dataset", "by_modality", *["by_subject"] * found["subjects_identified"]):
        yield from ("", *table(found[key], MOST_ROWS))
    yield ""
    yield from _counts("Events", found["events"])
    yield from _counts("Channels left out", found["channels_left_out"])
    yield from _counts("Windows dropped", found["dropped"])
    yield from _reasons("Recordings left out", found["left_out"])
    yield from _reasons("Recordings skipped", found["skipped"])
    for warning, names in list(found["warnings"].items())[:MOST_ROWS]:
        yield f"Warning: {listing(names, 2)}: {warning}"
    if found["verified"]:
        yield "Every shard matches its checksum."


def _model(found: Found) -> Iterator[str]:
    from omni_fm.models.config import Lesson

    for key in ("encoder", "objective", "adapter", "task"):
        if choice := found[key]:
            options = " ".join(
                f"{k}={v}" for k, v in choice.items() if k != "name" and v is not None
            )
            yield f"{key}: {choice['name']} {options}".rstrip()
    if found["classes"]:
        yield f"classes: {', '.join(found['classes'])}"
    yield from map(_preprocessing, found["preprocessing"])
    yield from (Lesson(**lesson).describe() for lesson in found["history"])


def _run(found: Found) -> Iterator[str]:
    if found["results"]:
        yield found["results"]["title"]
        yield from _results(found["results"])
        yield from _reasons("Failed", found["results"].get("failed", {}))
    elif last := found["last_logged"]:
        yield f"Not finished: step {last['step']:,} had loss {cell_text(last['loss'])}"
    else:
        yield "Not finished: no step is logged yet"
    if found["checkpoints"]:
        yield f"Checkpoints: {', '.join(found['checkpoints'])}"
