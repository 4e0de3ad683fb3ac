"""Define the commands of ``omni-fm``, apart from those under ``omni-fm plugins``.

Each command calls the Python function of the same name, and prints its result. ``omni_fm`` imports
that function only when it is called, so that ``--help`` is quick. A command's docstring is its help
text. A *shard set* is a folder of windows, and a *spec* says how recordings are cut into them. A
*recipe* is a YAML file with a run's settings, and an *override* is a ``key=value`` for one setting.
"""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

import omni_fm
from omni_fm.cli import inspect_views, result_views, views
from omni_fm.cli.app import app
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
    option,
    value_of,
)
from omni_fm.cli.printing import exit_if_skipped, print_json, print_lines


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = Path(
        "runs/demo"
    ),
) -> None:
    """Simulate a cohort, shard it, pretrain and fine-tune."""
    print_lines(result_views.demo_lines(omni_fm.demo(out)))


@app.command()
def shard(
    input: Annotated[Path, argument("INPUT", "A recording, or a folder of them.")],
    out: Annotated[Path, option("--out", "DIR", "The shard set. The same command resumes.")],
    overrides: Overrides = None,
    spec: Spec = None,
    modality: Modality = None,
    workers: Workers = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List what would be read, and write nothing.")
    ] = False,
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
    print_lines(views.shard_lines(summary))
    exit_if_skipped(summary["skipped"])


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
    description = omni_fm.inspect(path, verify=verify, plot=plot, overrides=overrides or ())
    if as_json:
        print_json(description)
    else:
        print_lines(inspect_views.inspect_lines(description))


@app.command()
def pretrain(
    recipe: Recipe, shards: Shards, out: Run, overrides: Overrides = None, nproc: Nproc = 1
) -> None:
    """Pretrain an encoder on shard sets."""
    results = omni_fm.pretrain(recipe, shards, out, nproc=nproc, overrides=overrides or ())
    _print_on_first_rank(results, out)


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
    results = omni_fm.finetune(
        recipe, shards, out, model=model, nproc=nproc, overrides=overrides or ()
    )
    _print_on_first_rank(results, out)


@app.command()
def evaluate(
    model: ModelFolder, shards: Shards, out: Run, overrides: Overrides = None, nproc: Nproc = 1
) -> None:
    """Score a fine-tuned model on shard sets."""
    results = omni_fm.evaluate(model, shards, out, nproc=nproc, overrides=overrides or ())
    _print_on_first_rank(results, out)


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
    results = omni_fm.embed(
        model, input, out, spec=spec, modality=value_of(modality), overrides=overrides or ()
    )
    n_windows, dim = results["embeddings"].shape
    print_lines([f"Wrote {n_windows:,} embeddings of {dim} values to {out}"])
    exit_if_skipped(results["skipped"])


@app.command()
def predict(
    model: ModelFolder,
    recording: Annotated[
        Path, argument("RECORDING", "A recording of any length, or a folder of them.")
    ],
    out: Annotated[
        Path, option("--out", "DIR", "The events and a page. The same command resumes.")
    ],
    overrides: Overrides = None,
    threshold: Annotated[
        float | None, option("--threshold", "P", "The event threshold. By default, the model's.")
    ] = None,
    merge: Annotated[
        float | None, option("--merge", "SECONDS", "Join events that are at most this far apart.")
    ] = None,
    min_duration: Annotated[
        float | None, option("--min-duration", "SECONDS", "Drop events that are shorter than this.")
    ] = None,
    false_alarms: Annotated[
        float | None,
        option("--false-alarms", "N", "Choose the threshold by false alarms an hour."),
    ] = None,
    events_on: Annotated[
        str | None,
        option(
            "--events-on", "each|mean", "Find events on each channel, or in the channels' mean."
        ),
    ] = None,
    calibrate_on: Annotated[
        Path | None,
        option(
            "--calibrate-on", "PATH", "The subject's recordings, to calibrate an aligned model."
        ),
    ] = None,
    spec: Spec = None,
    modality: Modality = None,
    nproc: Nproc = 1,
) -> None:
    """Find events in raw recordings, and rank their channels."""
    # As an argument, 0 would keep the model's own value. As an override, it replaces that.
    steps = {"merge": merge, "min_duration": min_duration}
    step_overrides = [f"{key}={value}" for key, value in steps.items() if value is not None]
    results = omni_fm.predict(
        model,
        recording,
        out,
        threshold=threshold,
        false_alarms=false_alarms,
        events_on=events_on,
        calibrate_on=calibrate_on,
        spec=spec,
        modality=value_of(modality),
        overrides=[*step_overrides, *(overrides or ())],
        nproc=nproc,
    )
    if _is_first_rank():
        print_lines(result_views.finished_run_lines(results, out))
        exit_if_skipped(results.get("skipped", {}))  # only the results for a folder have this key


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
    results = omni_fm.detect(
        detector,
        input,
        out,
        spec=spec,
        modality=value_of(modality),
        overrides=overrides or (),
        workers=workers,
    )
    print_lines(views.detect_lines(results, out))
    exit_if_skipped(results["skipped"])


@app.command()
def waveforms(
    recording: Annotated[Path, argument("RECORDING", "One recording.")],
    events: Annotated[Path, argument("EVENTS", "A table of events, as from predict or detect.")],
    out: Annotated[Path, option("--out", "DIR", "The averages and a page.")],
    overrides: Overrides = None,
    spec: Spec = None,
) -> None:
    """Average the spikes of each channel."""
    results = omni_fm.waveforms(recording, events, out, spec=spec, overrides=overrides or ())
    print_lines(result_views.finished_run_lines(results, out))


@app.command()
def agreement(
    tables: Annotated[list[Path], argument("TABLE...", "Two or more tables of events.")],
    recordings: Annotated[
        Path | None,
        option("--recordings", "PATH", "Compare the tables in time, over these recordings."),
    ] = None,
    duration: Annotated[
        float | None,
        option("--duration", "SECONDS", "Compare in time, with this as each recording's length."),
    ] = None,
    resolution: Annotated[
        float, option("--resolution", "SECONDS", "The length of a time step. By default, 1.")
    ] = 1.0,
    label: Annotated[
        str | None, option("--label", "A,B", "Compare in time only the events with these labels.")
    ] = None,
    spec: Spec = None,
    as_json: Json = False,
) -> None:
    """Compute Cohen's and Fleiss' κ between tables of annotations."""
    results = omni_fm.agreement(
        tables,
        recordings=recordings,
        duration=duration,
        resolution=resolution,
        label=label,
        spec=spec,
    )
    if as_json:
        print_json(results)
    else:
        print_lines(views.agreement_lines(results))


@app.command()
def benchmark(
    recipe: Recipe, shards: Shards, out: Run, overrides: Overrides = None, nproc: Nproc = 1
) -> None:
    """Compare models over tasks, adapters and seeds."""
    results = omni_fm.benchmark(recipe, shards, out, nproc=nproc, overrides=overrides or ())
    print_lines(result_views.finished_run_lines(results, out))
    exit_if_skipped(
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
    """Show what a model's layers, embeddings and predictions depend on."""
    results = omni_fm.explain(model, shards, out, overrides=overrides or ())
    print_lines(result_views.finished_run_lines(results, out))


@app.command()
def audio(
    recording: Annotated[Path, argument("RECORDING", "One recording.")],
    out: Annotated[Path, option("--out", "FILE.wav", "The audio file to write.")],
    overrides: Overrides = None,
    channel: Annotated[
        str | None, option("--channel", "NAME", "The channel, if the recording has several.")
    ] = None,
    start: Annotated[float, option("--start", "SECONDS", "Where to start. By default, 0.")] = 0.0,
    duration: Annotated[
        float, option("--duration", "SECONDS", "How much signal to take. By default, 60.")
    ] = 60.0,
    speed: Annotated[float, option("--speed", "N", "Play N times as fast. By default, 10.")] = 10.0,
    spec: Spec = None,
) -> None:
    """Write a stretch of one channel as sound."""
    results = omni_fm.audio(
        recording,
        out,
        channel=channel,
        start=start,
        duration=duration,
        speed=speed,
        spec=spec,
        overrides=overrides or (),
    )
    print_lines(views.audio_lines(results, out))


@app.command("import")
def import_model(
    encoder: Annotated[str, argument("ENCODER", "The encoder of these weights, such as epint.")],
    checkpoint: Annotated[Path, argument("CHECKPOINT", "A state dict. No code in it is run.")],
    out: Annotated[Path, option("--out", "MODEL", "The model folder to write.")],
    overrides: Overrides = None,
) -> None:
    """Turn published weights into a model folder."""
    results = omni_fm.import_model(encoder, checkpoint, out, overrides=overrides or ())
    print_lines(views.import_lines(results, out))


@app.command()
def export(
    model: ModelFolder,
    format: Annotated[
        str, option("--format", "onnx|transformers", "An ONNX file, or a folder for transformers.")
    ],
    out: Annotated[Path, option("--out", "PATH", "A new file or folder.")],
    modality: Annotated[
        ModalityName | None,
        typer.Option(help="The modality whose sampling rate to use, if the model has two."),
    ] = None,
    window: Annotated[
        float | None,
        option("--window", "SECONDS", "ONNX only: a window's length. By default, the model's."),
    ] = None,
    channels: Annotated[
        int | None,
        option("--channels", "N", "ONNX only: a window's channels. By default, the model's."),
    ] = None,
) -> None:
    """Write a model for ONNX Runtime or for transformers."""
    results = omni_fm.export(
        model, out, format=format, modality=value_of(modality), window=window, channels=channels
    )
    print_lines(views.export_lines(results, out))


@app.command()
def upload(
    model: ModelFolder,
    hub_id: Annotated[str, argument("OWNER/NAME", "The model's name on the Hub.")],
    public: Annotated[
        bool, typer.Option("--public", help="Make the model public. By default, it is private.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the files, and upload nothing.")
    ] = False,
) -> None:
    """Upload a model to the Hugging Face Hub."""
    results = omni_fm.upload(model, hub_id, public=public, dry_run=dry_run)
    print_lines(views.upload_lines(results))


def _is_first_rank() -> bool:
    # Under torchrun every process gets here. All but the first have had their log level raised.
    return logging.getLogger("omni_fm").level <= logging.INFO


def _print_on_first_rank(results: dict[str, Any], out: Path) -> None:
    if _is_first_rank():
        print_lines(result_views.finished_run_lines(results, out))
