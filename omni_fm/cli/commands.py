"""The commands. Each imports its workflow when it runs, so that ``--help`` is quick."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any

import typer

import omni_fm
from omni_fm.cli import views
from omni_fm.cli.parameters import (
    Json,
    Modality,
    ModalityName,
    ModelFolder,
    Nproc,
    Overrides,
    Recipe,
    Run,
    Shards,
    Spec,
    Workers,
    argument,
    list_skipped,
    option,
    show,
    value_of,
)

app = typer.Typer(
    help="Pretrain and fine-tune foundation models on epilepsy EEG. For research, not diagnosis.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"omni-fm {omni_fm.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to work.")] = Path("runs/demo"),
) -> None:
    """Simulate a cohort, shard it, pretrain and fine-tune."""
    show(views.demo(omni_fm.demo(out)))


@app.command()
def shard(
    input: Annotated[Path, argument("INPUT", "A recording, or a folder of them.")],
    out: Annotated[Path, option("--out", "DIR", "The shard set. The same command resumes.")],
    overrides: Overrides = None,
    spec: Spec = None,
    modality: Modality = None,
    workers: Workers = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List, and write nothing.")] = False,
) -> None:
    """Cut recordings into windows, and write a shard set."""
    summary = omni_fm.shard(
        input,
        out,
        spec=spec,
        modality=value_of(modality),
        overrides=overrides or (),
        workers=workers,
        dry_run=dry_run,
    )
    show(views.sharded(summary))
    list_skipped(summary["skipped"])


@app.command()
def inspect(
    path: Annotated[str, argument("PATH", "A recording, shard set, model folder or run.")],
    overrides: Overrides = None,
    as_json: Json = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check a shard set's checksums.")
    ] = False,
    plot: Annotated[Path | None, option("--plot", "FILE.png", "Draw some windows.")] = None,
) -> None:
    """Describe a recording, a shard set, a model folder or a run."""
    found = omni_fm.inspect(path, verify=verify, plot=plot, overrides=overrides or ())
    show([json.dumps(found, indent=1)] if as_json else views.inspected(found))


@app.command()
def pretrain(
    recipe: Recipe, shards: Shards, out: Run, overrides: Overrides = None, nproc: Nproc = 1
) -> None:
    """Pretrain an encoder on shard sets."""
    _show_run(omni_fm.pretrain(recipe, shards, out, nproc=nproc, overrides=overrides or ()), out)


@app.command()
def finetune(
    recipe: Recipe,
    shards: Shards,
    out: Run,
    overrides: Overrides = None,
    model: Annotated[str | None, option("--from", "MODEL", "The model to start from.")] = None,
    nproc: Nproc = 1,
) -> None:
    """Fit a model to a task, and score it on held-out subjects."""
    given = overrides or ()
    _show_run(omni_fm.finetune(recipe, shards, out, model=model, nproc=nproc, overrides=given), out)


@app.command()
def evaluate(
    model: ModelFolder, shards: Shards, out: Run, overrides: Overrides = None, nproc: Nproc = 1
) -> None:
    """Score a fine-tuned model on shard sets."""
    _show_run(omni_fm.evaluate(model, shards, out, nproc=nproc, overrides=overrides or ()), out)


@app.command()
def embed(
    model: ModelFolder,
    input: Annotated[str, argument("INPUT", "A shard set, a recording, or a folder of them.")],
    out: Annotated[Path, option("--out", "FILE.npz", "The embeddings, with their index.")],
    overrides: Overrides = None,
    spec: Spec = None,
    modality: Modality = None,
) -> None:
    """Write one embedding per window."""
    found = omni_fm.embed(
        model, input, out, spec=spec, modality=value_of(modality), overrides=overrides or ()
    )
    windows, dim = found["embeddings"].shape
    show([f"Wrote {windows:,} embeddings of {dim} values to {out}"])
    list_skipped(found["skipped"])


@app.command()
def predict(
    model: ModelFolder,
    recording: Annotated[Path, argument("RECORDING", "One recording, of any length.")],
    out: Annotated[Path, option("--out", "DIR", "The probabilities, the events and a page.")],
    overrides: Overrides = None,
    threshold: Annotated[
        float | None, option("--threshold", "P", "By default, the model's.")
    ] = None,
    merge: Annotated[float, option("--merge", "SECONDS", "Join events this close.")] = 0.0,
    min_duration: Annotated[
        float, option("--min-duration", "SECONDS", "Drop shorter events.")
    ] = 0.0,
    events_on: Annotated[
        str | None, option("--events-on", "each|mean", "On each channel, or their mean.")
    ] = None,
    calibrate_on: Annotated[
        Path | None,
        option(
            "--calibrate-on", "PATH", "The subject's recordings, to calibrate an aligned model."
        ),
    ] = None,
    spec: Spec = None,
    modality: Modality = None,
) -> None:
    """Find events in a raw recording, and rank its channels."""
    results = omni_fm.predict(
        model,
        recording,
        out,
        threshold=threshold,
        merge=merge,
        min_duration=min_duration,
        events_on=events_on,
        calibrate_on=calibrate_on,
        spec=spec,
        modality=value_of(modality),
        overrides=overrides or (),
    )
    show(views.finished(results, out))


@app.command()
def detect(
    detector: Annotated[str, argument("DETECTOR", "A detector's name, or several as a,b.")],
    input: Annotated[Path, argument("RECORDING", "A recording, or a folder of them.")],
    out: Annotated[Path, option("--out", "FILE.tsv", "The events.")],
    overrides: Overrides = None,
    spec: Spec = None,
    modality: Modality = None,
    workers: Workers = None,
) -> None:
    """Find HFOs or spikes by rules, with no model."""
    found = omni_fm.detect(
        detector,
        input,
        out,
        spec=spec,
        modality=value_of(modality),
        overrides=overrides or (),
        workers=workers,
    )
    show(views.detected(found, out))
    list_skipped(found["skipped"])


@app.command()
def waveforms(
    recording: Annotated[Path, argument("RECORDING", "One recording.")],
    events: Annotated[Path, argument("EVENTS", "A table, such as predict and detect write.")],
    out: Annotated[Path, option("--out", "DIR", "The averages and a page.")],
    overrides: Overrides = None,
    spec: Spec = None,
) -> None:
    """Average the spikes of each channel."""
    found = omni_fm.waveforms(recording, events, out, spec=spec, overrides=overrides or ())
    show(views.finished(found, out))


@app.command()
def agreement(
    tables: Annotated[list[Path], argument("TABLE...", "Two or more tables of events.")],
    recordings: Annotated[
        Path | None, option("--recordings", "PATH", "Compare in time, over these recordings.")
    ] = None,
    duration: Annotated[
        float | None, option("--duration", "SECONDS", "Or over this length of each.")
    ] = None,
    resolution: Annotated[float, option("--resolution", "SECONDS", "By default, 1.")] = 1.0,
    label: Annotated[str | None, option("--label", "A,B", "In time, only these events.")] = None,
    spec: Spec = None,
    as_json: Json = False,
) -> None:
    """Compute Cohen's and Fleiss' κ between tables of annotations."""
    found = omni_fm.agreement(
        tables,
        recordings=recordings,
        duration=duration,
        resolution=resolution,
        label=label,
        spec=spec,
    )
    show([json.dumps(found, indent=1)] if as_json else views.agreed(found))


@app.command()
def benchmark(
    recipe: Recipe, shards: Shards, out: Run, overrides: Overrides = None, nproc: Nproc = 1
) -> None:
    """Compare models over tasks, adapters and seeds."""
    results = omni_fm.benchmark(recipe, shards, out, nproc=nproc, overrides=overrides or ())
    show(views.finished(results, out))
    list_skipped(
        results["failed"],
        "{:,} cell(s) failed. The same command tries them again; other settings need a new --out:",
    )


@app.command()
def explain(
    model: ModelFolder,
    shards: Shards,
    out: Annotated[Path, option("--out", "DIR", "The page and its tables.")],
    overrides: Overrides = None,
) -> None:
    """Show what a model's layers, embeddings and answers depend on."""
    show(views.finished(omni_fm.explain(model, shards, out, overrides=overrides or ()), out))


@app.command()
def audio(
    recording: Annotated[Path, argument("RECORDING", "One recording.")],
    out: Annotated[Path, option("--out", "FILE.wav", "The sound.")],
    overrides: Overrides = None,
    channel: Annotated[str | None, option("--channel", "NAME", "If it has several.")] = None,
    start: Annotated[float, option("--start", "SECONDS", "By default, 0.")] = 0.0,
    duration: Annotated[float, option("--duration", "SECONDS", "By default, 60.")] = 60.0,
    speed: Annotated[float, option("--speed", "N", "By default, 10 times as fast.")] = 10.0,
    spec: Spec = None,
) -> None:
    """Write a stretch of one channel as sound."""
    found = omni_fm.audio(
        recording,
        out,
        channel=channel,
        start=start,
        duration=duration,
        speed=speed,
        spec=spec,
        overrides=overrides or (),
    )
    show([f"Wrote {found['duration']:g} s of {found['channel']} to {out}"])
    for note in found["notes"]:
        show([f"Note: {note}"])


@app.command("import")
def import_model(
    encoder: Annotated[str, argument("ENCODER", "Whose weights they are, such as epint.")],
    checkpoint: Annotated[Path, argument("CHECKPOINT", "A state dict. No code in it is run.")],
    out: Annotated[Path, option("--out", "MODEL", "The model folder to write.")],
    overrides: Overrides = None,
) -> None:
    """Turn published weights into a model folder."""
    found = omni_fm.import_model(encoder, checkpoint, out, overrides=overrides or ())
    show(views.imported(found, out))


@app.command()
def export(
    model: ModelFolder,
    format: Annotated[str, option("--format", "onnx|transformers", "A file, or a folder.")],
    out: Annotated[Path, option("--out", "PATH", "A new file or folder.")],
    modality: Annotated[
        ModalityName | None, typer.Option(help="Whose rate to take, if the model has two.")
    ] = None,
    window: Annotated[
        float | None, option("--window", "SECONDS", "Of ONNX. By default, the model's.")
    ] = None,
    channels: Annotated[
        int | None, option("--channels", "N", "Of ONNX. By default, the model's.")
    ] = None,
) -> None:
    """Write a model for ONNX Runtime or for transformers."""
    found = omni_fm.export(
        model, out, format=format, modality=value_of(modality), window=window, channels=channels
    )
    show(views.exported(found, out))


@app.command()
def upload(
    model: ModelFolder,
    hub_id: Annotated[str, argument("OWNER/NAME", "Its name on the Hub.")],
    public: Annotated[bool, typer.Option("--public", help="By default, it is private.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List, and send nothing.")] = False,
) -> None:
    """Upload a model to the Hugging Face Hub."""
    show(views.uploaded(omni_fm.upload(model, hub_id, public=public, dry_run=dry_run)))


def _show_run(results: dict[str, Any], out: Path) -> None:
    # Under torchrun every rank gets here, and all but the first have been silenced.
    if logging.getLogger("omni_fm").level <= logging.INFO:
        show(views.finished(results, out))
