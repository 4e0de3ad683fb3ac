"""The commands. Each imports its workflow when it runs, so that ``--help`` is quick."""

import atexit
import enum
import gc
import io
import json
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import omni_fm
from omni_fm.cli import views
from omni_fm.extension.errors import InputError
from omni_fm.processes import RARE_COLLECTIONS, ProcessFailed
from omni_fm.progress import log_to_stderr, printable

app = typer.Typer(
    help="Pretrain and fine-tune foundation models on epilepsy EEG. For research, not diagnosis.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
plugins = typer.Typer(
    help="Show the installed plugins.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(plugins, name="plugins")


class ModalityName(enum.StrEnum):
    scalp = "scalp"
    ieeg = "ieeg"


def _argument(name: str, help: str) -> Any:
    return typer.Argument(metavar=name, help=help, show_default=False)


def _option(flag: str, name: str, help: str) -> Any:
    return typer.Option(flag, metavar=name, help=help, show_default=False)


Recipe = Annotated[str, _argument("RECIPE", "A shipped recipe's name, or a YAML file.")]
ModelFolder = Annotated[Path, _argument("MODEL", "A model folder.")]
Overrides = Annotated[list[str] | None, _argument("[KEY=VALUE]...", "Settings to override.")]
Shards = Annotated[list[str], _option("--shards", "DIR...", "Shard sets: folders or URLs.")]
Run = Annotated[Path, _option("--out", "RUN", "The run's folder. The same command resumes.")]
Nproc = Annotated[int, _option("--nproc", "N", "Processes on this machine, one per GPU.")]
Spec = Annotated[str | None, _option("--spec", "NAME|FILE", "A shipped spec, or a YAML file.")]
Modality = Annotated[ModalityName | None, typer.Option(help="Needed if the files do not show it.")]
Workers = Annotated[int | None, _option("--workers", "N", "By default, one per core.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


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
    _show(views.demo(omni_fm.demo(out)))


@app.command()
def shard(
    input: Annotated[Path, _argument("INPUT", "A recording, or a folder of them.")],
    out: Annotated[Path, _option("--out", "DIR", "The shard set. The same command resumes.")],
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
        modality=_modality(modality),
        overrides=overrides or (),
        workers=workers,
        dry_run=dry_run,
    )
    _show(views.sharded(summary))
    _list_skipped(summary["skipped"])


@app.command()
def inspect(
    path: Annotated[str, _argument("PATH", "A recording, shard set, model folder or run.")],
    overrides: Overrides = None,
    as_json: Json = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check a shard set's checksums.")
    ] = False,
    plot: Annotated[Path | None, _option("--plot", "FILE.png", "Draw some windows.")] = None,
) -> None:
    """Describe a recording, a shard set, a model folder or a run."""
    found = omni_fm.inspect(path, verify=verify, plot=plot, overrides=overrides or ())
    _show([json.dumps(found, indent=1)] if as_json else views.inspected(found))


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
    model: Annotated[Path | None, _option("--from", "MODEL", "The model to start from.")] = None,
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
    input: Annotated[str, _argument("INPUT", "A shard set, a recording, or a folder of them.")],
    out: Annotated[Path, _option("--out", "FILE.npz", "The embeddings, with their index.")],
    overrides: Overrides = None,
    spec: Spec = None,
    modality: Modality = None,
) -> None:
    """Write one embedding per window."""
    found = omni_fm.embed(
        model, input, out, spec=spec, modality=_modality(modality), overrides=overrides or ()
    )
    windows, dim = found["embeddings"].shape
    _show([f"Wrote {windows:,} embeddings of {dim} values to {out}"])
    _list_skipped(found["skipped"])


@app.command()
def predict(
    model: ModelFolder,
    recording: Annotated[Path, _argument("RECORDING", "One recording, of any length.")],
    out: Annotated[Path, _option("--out", "DIR", "The probabilities, the events and a page.")],
    overrides: Overrides = None,
    threshold: Annotated[
        float | None, _option("--threshold", "P", "By default, the model's.")
    ] = None,
    merge: Annotated[float, _option("--merge", "SECONDS", "Join events this close.")] = 0.0,
    min_duration: Annotated[
        float, _option("--min-duration", "SECONDS", "Drop shorter events.")
    ] = 0.0,
    events: Annotated[
        str | None, _option("--events", "each|mean", "On each channel, or their mean.")
    ] = None,
    reference: Annotated[
        Path | None,
        _option("--reference", "PATH", "The subject's recordings, to calibrate an aligned model."),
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
        events=events,
        reference=reference,
        spec=spec,
        modality=_modality(modality),
        overrides=overrides or (),
    )
    _show(views.finished(results, out))


@app.command()
def detect(
    detector: Annotated[str, _argument("DETECTOR", "A detector's name, or several as a,b.")],
    input: Annotated[Path, _argument("RECORDING", "A recording, or a folder of them.")],
    out: Annotated[Path, _option("--out", "FILE.tsv", "The events.")],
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
        modality=_modality(modality),
        overrides=overrides or (),
        workers=workers,
    )
    _show(views.detected(found, out))
    _list_skipped(found["skipped"])


@app.command()
def waveforms(
    recording: Annotated[Path, _argument("RECORDING", "One recording.")],
    events: Annotated[Path, _argument("EVENTS", "A table, such as predict and detect write.")],
    out: Annotated[Path, _option("--out", "DIR", "The averages and a page.")],
    overrides: Overrides = None,
    spec: Spec = None,
) -> None:
    """Average the spikes of each channel."""
    found = omni_fm.waveforms(recording, events, out, spec=spec, overrides=overrides or ())
    _show(views.finished(found, out))


@app.command()
def agreement(
    tables: Annotated[list[Path], _argument("TABLE...", "Two or more tables of events.")],
    recordings: Annotated[
        Path | None, _option("--recordings", "PATH", "Compare in time, over these recordings.")
    ] = None,
    duration: Annotated[
        float | None, _option("--duration", "SECONDS", "Or over this length of each.")
    ] = None,
    resolution: Annotated[float, _option("--resolution", "SECONDS", "By default, 1.")] = 1.0,
    label: Annotated[str | None, _option("--label", "A,B", "In time, only these events.")] = None,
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
    _show([json.dumps(found, indent=1)] if as_json else views.agreed(found))


@app.command()
def benchmark(
    recipe: Recipe, shards: Shards, out: Run, overrides: Overrides = None, nproc: Nproc = 1
) -> None:
    """Compare models over tasks, adapters and seeds."""
    results = omni_fm.benchmark(recipe, shards, out, nproc=nproc, overrides=overrides or ())
    _show(views.finished(results, out))
    _list_skipped(
        results["failed"],
        "{:,} cell(s) failed. The same command tries them again; other settings need a new --out:",
    )


@app.command()
def explain(
    model: ModelFolder,
    shards: Shards,
    out: Annotated[Path, _option("--out", "DIR", "The page and its tables.")],
    overrides: Overrides = None,
) -> None:
    """Show what a model's layers, embeddings and answers depend on."""
    _show(views.finished(omni_fm.explain(model, shards, out, overrides=overrides or ()), out))


@app.command()
def audio(
    recording: Annotated[Path, _argument("RECORDING", "One recording.")],
    out: Annotated[Path, _option("--out", "FILE.wav", "The sound.")],
    overrides: Overrides = None,
    channel: Annotated[str | None, _option("--channel", "NAME", "If it has several.")] = None,
    start: Annotated[float, _option("--start", "SECONDS", "By default, 0.")] = 0.0,
    duration: Annotated[float, _option("--duration", "SECONDS", "By default, 60.")] = 60.0,
    speed: Annotated[float, _option("--speed", "N", "By default, 10 times as fast.")] = 10.0,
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
    _show([f"Wrote {found['duration']:g} s of {found['channel']} to {out}"])
    for note in found["notes"]:
        _show([f"Note: {note}"])


@app.command("import")
def import_model(
    encoder: Annotated[str, _argument("ENCODER", "Whose weights they are, such as epint.")],
    checkpoint: Annotated[Path, _argument("CHECKPOINT", "A state dict. No code in it is run.")],
    out: Annotated[Path, _option("--out", "MODEL", "The model folder to write.")],
    overrides: Overrides = None,
) -> None:
    """Turn published weights into a model folder."""
    found = omni_fm.import_model(encoder, checkpoint, out, overrides=overrides or ())
    _show(views.imported(found, out))


@plugins.command("list")
def list_plugins(as_json: Json = False) -> None:
    """List what the installed plugins offer."""
    offered = omni_fm.list_plugins()
    _show([json.dumps(offered, indent=1)] if as_json else views.table(offered))


def _modality(name: ModalityName | None) -> Any:
    return name and name.value


def _show(lines: Any) -> None:
    print(printable("\n".join(lines)))


def _show_run(results: dict[str, Any], out: Path) -> None:
    # Under torchrun every rank gets here, and all but the first have been silenced.
    if logging.getLogger("omni_fm").level <= logging.INFO:
        _show(views.finished(results, out))


def _list_skipped(skipped: dict[str, str], title: str = "Skipped {:,} recording(s):") -> None:
    if skipped:
        lines = [f"  {name}: {reason}" for name, reason in skipped.items()]
        print(
            printable("\n".join([title.format(len(skipped)), *lines])),
            file=sys.stderr,
        )
        raise typer.Exit(3)


def _spread_shards(arguments: Sequence[str]) -> list[str]:
    """Turn ``--shards A B`` into ``--shards A --shards B``, which the parser needs."""
    spread: list[str] = []
    # If the recipe is still to come, only a folder can be told from it.
    recipe_given = len(arguments) > 1 and not arguments[1].startswith("-")
    for argument in arguments:
        follows = spread[-2:-1] == ["--shards"] or "".join(spread[-1:]).startswith("--shards=")
        plain = not re.match(r"-|[\w.]+=", argument)
        is_set = (
            (Path(argument) / "manifest.json").exists()
            if follows and len(argument) < 255
            else False
        )
        if follows and (is_set or (plain and recipe_given)):
            spread.append("--shards")
        spread.append(argument)
    return spread


def main(arguments: Sequence[str] | None = None) -> None:
    log_to_stderr(logging.INFO)
    if arguments is None:
        gc.set_threshold(RARE_COLLECTIONS)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every locale has µ
    given = sys.argv[1:] if arguments is None else arguments
    # The deepspeed launcher adds this, and sets LOCAL_RANK too.
    given = [argument for argument in given if not re.match(r"--local[_-]rank=", argument)]
    try:
        app(_spread_shards(given), prog_name="omni-fm")
    except InputError as error:
        _fail(str(error), 2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}. Correct that, and repeat the command.", 2)
    except ProcessFailed as error:
        _fail(str(error), 1)


def _fail(message: str, status: int) -> None:
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
