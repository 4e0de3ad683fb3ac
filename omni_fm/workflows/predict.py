"""``omni-fm predict``: a fine-tuned model and a raw recording in, events and a page out."""

import json
import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import Field

from omni_fm.evaluation import leakage
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import Options, validate
from omni_fm.extension.recordings import Modality
from omni_fm.logs import RESULTS
from omni_fm.models.channels import layout, layout_of
from omni_fm.models.config import ModelConfig, with_threshold
from omni_fm.models.folder import loaded
from omni_fm.models.given import SMALLEST_MICROVOLTS
from omni_fm.models.inference import Inference
from omni_fm.models.model import Model, config_of
from omni_fm.models.preparation import prepare_for
from omni_fm.models.surroundings import ON_ITSELF, in_recording, unlike_its_reference
from omni_fm.recipes.layers import Overrides, nested
from omni_fm.report.prediction import Excerpt, write_prediction_page
from omni_fm.shards.description import Description, describe
from omni_fm.shards.inputs import Inputs, open_path_or_mne
from omni_fm.shards.people import identities
from omni_fm.signals.mne_objects import MneData
from omni_fm.signals.prepared import Prepared
from omni_fm.signals.windows import excerpt
from omni_fm.storage import StrPath, claim, differences, digest, write_json
from omni_fm.tables.writing import write_sheet
from omni_fm.workflows import event_files
from omni_fm.workflows.run_folder import WINDOWS, weights_fingerprint
from omni_fm.workflows.scan import SURE, Scan

REQUEST = "prediction.json"
TOP_EVENTS, MOST_TRACES = 4, 20


class _Rules(Options):
    threshold: float | None = Field(ge=0, le=1)
    merge: float = Field(ge=0)
    min_duration: float = Field(ge=0)
    events_on: Literal["each", "mean"] | None


def predict(
    model: StrPath | Model,
    recording: "StrPath | MneData",
    out: StrPath,
    *,
    threshold: float | None = None,
    merge: float = 0.0,
    min_duration: float = 0.0,
    events_on: str | None = None,
    calibrate_on: "StrPath | MneData | None" = None,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Run a model over one recording, with its own preprocessing, and return ``results.json``.

    The recording is a file, or one of MNE's ``Raw`` and ``Epochs``. ``events_on`` is ``each``
    channel or their ``mean``, by default as the model's labels were. Events up to ``merge`` seconds
    apart are joined, and then those under ``min_duration`` are dropped. A model that is calibrated
    on each subject takes the recordings in ``calibrate_on`` for that, or else the recording itself.
    """
    given = {
        "threshold": threshold,
        "merge": merge,
        "min_duration": min_duration,
        "events_on": events_on,
    }
    overrides = nested(overrides)
    given |= {key: overrides.pop(key) for key in given.keys() & overrides.keys()}
    rules = validate(_Rules, given, "predict")
    given_model, out = loaded(model), Path(out).expanduser()
    if not (config := config_of(given_model)).classes:
        raise InputError(f"{model} has no classes. Fine-tune it with `omni-fm finetune`.")
    config = with_threshold(_finding_on(config, rules.events_on), rules.threshold)
    prepared, described = _open(config, open_path_or_mne(recording, spec, modality, overrides))
    references = {}
    if calibrate_on is not None:
        others = open_path_or_mne(calibrate_on, spec, modality, _untabled(overrides))
        references = _references(config, prepared, others)
    request = {
        "the model": weights_fingerprint(given_model.network),
        "the classes": config.classes,
        **described.identity,
        **described.settings,
        **rules.model_dump(),
        "the reference": digest(list(references))[:16] if references else None,
    }
    with claim(out, [REQUEST], "prediction's folder"):
        if (out / RESULTS).exists():
            if changes := differences(json.loads((out / REQUEST).read_bytes()), request):
                raise InputError(
                    f"{out} holds another prediction: {changes[0]}. Choose a new --out."
                )
            finished = dict(json.loads((out / RESULTS).read_bytes()))
            if all((out / name).exists() for name in finished["files"]):
                return finished
        scan, settings = Scan(config, prepared), prepared.settings
        inference = Inference(config, given_model.network, settings.sfreq, settings.modality)
        around = in_recording(inference, prepared, list(references.values()), "--calibrate-on PATH")
        write_json(out / REQUEST, request)
        scan.run(inference, around, out / WINDOWS)
        if not scan.windows.any():
            for name in (WINDOWS, REQUEST):
                (out / name).unlink()
            name = described.recording["recording"]
            raise InputError(f"{name} has no window without a fault. {_faults(scan)}")
        if inference.encoder.needs.calibrated:
            prepared.warnings.extend(_calibration_notes(prepared, list(references.values())))
        return _write(out, scan, rules, described)


def _finding_on(config: ModelConfig, events: str | None) -> ModelConfig:
    if events is None:
        return config
    changes: dict[str, Any] = {
        "findings": config.findings.model_copy(update={"on_all_channels": events == "mean"})
    }
    if events == "each" and config.unit == "window":  # this threshold was chosen for them
        changes["event_threshold"] = config.threshold
    return config.model_copy(update=changes)


def _faults(scan: Scan) -> str:
    kinds = sorted({fault for _, fault in scan.dropped})
    names = listing(
        channel.name for channel in scan.prepared.inputs if channel.position in scan.faulty
    )
    kept = ",".join(kind for kind in kinds if kind != "missing")
    remedy = f", or keep such windows with keep={kept}" * bool(kept)
    faults = " or ".join(kinds)
    return f"It is partly {faults} on {names}. Leave a channel out with exclude=NAME{remedy}."


def _open(config: ModelConfig, inputs: Inputs) -> tuple[Prepared, Description]:
    path = inputs.files[name := inputs.only_name()]
    recording = inputs.read(name)
    try:
        prepared = prepare_for(config, recording, inputs.spec, also=["centre_on"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    centres = prepared.settings.centre_on
    if centres and not any(len(prepared.places(own)) for own in recording.signal.segments):
        raise InputError(
            f"The model classifies windows around events labelled {' or '.join(centres)}, and "
            f"{path} has none on its channels. Give them with tables.events=FILE, or name "
            f"others with centre_on=LABEL. {' '.join(prepared.warnings)}".rstrip()
        )
    if (amplitude := prepared.survey.amplitude()) and amplitude < SMALLEST_MICROVOLTS / 5:
        raise InputError(
            f"{path} has a typical amplitude of {amplitude:.2g} µV, which looks like volts. If it "
            "states no unit, pass unit=V; if it states a wrong one, export it again."
        )
    return prepared, describe(name, inputs.checksum(name), prepared)


def _calibration_notes(prepared: Prepared, references: list[Prepared]) -> list[str]:
    if not references:
        return [f"{ON_ITSELF} --calibrate-on gives other signal for that."]
    usual = statistics.median(own.survey.amplitude() or 0 for own in references)
    return [
        f"The model is calibrated on {len(references):,} reference recording(s), and takes those "
        "for the subject's usual signal.",
        *unlike_its_reference(prepared.survey.amplitude() or 0, usual),
    ]


def _untabled(overrides: dict[str, Any]) -> dict[str, Any]:
    """The tables that are given are about the recording, and would not fit its reference."""
    return {key: value for key, value in overrides.items() if key != "tables"}


def _references(config: ModelConfig, prepared: Prepared, inputs: Inputs) -> dict[str, Prepared]:
    """Return them by name and contents, with their channels in the recording's order."""
    wanted, found = [own.name for own in prepared.derivations], {}
    for name in inputs.files:
        own = _open(config, inputs.only([name]))[0]
        names = [derivation.name for derivation in own.derivations]
        if not (same := layout_of([layout(wanted)], names)):
            raise InputError(
                f"The reference {inputs.files[name]} has the channels {listing(names)}, and the "
                f"recording has {listing(wanted)}. Give the same subject's, with the same channels."
            )
        derivations = [own.derivations[at] for at in same[1]]
        found[f"{name} {inputs.mark_of(name)}"] = replace(own, derivations=derivations)
    return found


def _write(out: Path, scan: Scan, rules: _Rules, described: Description) -> dict[str, Any]:
    config, prepared = scan.config, scan.prepared
    events, (ranked_by, channels) = scan.events(rules.merge, rules.min_duration), scan.ranking()
    event_files.write_bids(out / "events.tsv", events)
    event_files.write_annotations(out / "events-annot.fif", events, prepared)
    if config.findings.seizures:
        seizures = events[events["trial_type"].isin(config.findings.seizures)]
        event_files.write_szcore(out / "seizures.tsv", seizures, scan.end)
    write_sheet(out / "channels.csv", list(channels), channels.itertuples(index=False))

    seen = _seen_in(config, described)
    results = {
        "command": "predict",
        "title": f"Predictions for {described.recording['recording']}",
        "classes": config.classes,
        "mapped": " or ".join(scan.mapped),
        "threshold": config.event_threshold,
        "duration": described.recording["duration"],
        "windows": int(scan.windows.sum()),
        "events": {c: int((events["trial_type"] == c).sum()) for c in config.findings.classes},
        "ranked_by": ranked_by,
        "channels": channels.astype(object).where(channels.notna(), None).to_dict("records"),
        "leakage": bool(seen),
        "notes": list(_notes(scan, seen)),
    }
    order = ["first", "probability", "duration"]
    top = events.assign(first=events["trial_type"].isin(scan.mapped))
    top = top.sort_values(order, ascending=False, kind="stable")
    excerpts = [
        _excerpt(prepared, row, channels) for row in top.head(TOP_EVENTS).to_dict("records")
    ]
    write_prediction_page(out, results, top, scan.cells(), excerpts)
    results["files"] = sorted(path.name for path in out.glob("[!.]*") if path.name != RESULTS)
    write_json(out / RESULTS, results)
    return results


def _seen_in(config: ModelConfig, described: Description) -> list[str]:
    who = identities(pd.DataFrame([described.recording]), pd.DataFrame([described.subject]))
    return [stage for stage, marks in leakage.seen_in(config.seen, who).items() if marks.any()]


def _notes(scan: Scan, seen: list[str]) -> Iterator[str]:
    if seen:
        yield (
            f"LEAKAGE: this subject was seen in {' and '.join(seen)}. These predictions do not "
            "show how the model does on a new one."
        )
    yield from scan.config.cautions()
    if scan.dropped:
        count = scan.dropped.total()
        yield f"{count:,} windows have no prediction, and may hide events. {_faults(scan)}"
    if scan.outvoted:
        yield (
            f"At {scan.outvoted:,} moment(s) outside the events, a channel has a probability of "
            f"{SURE} or more. A focal event can be lost in that mean; try --events-on each."
        )
    settings, windows = scan.prepared.settings, scan.windows.sum()
    if scan.config.findings.seizures and windows >= 20 and scan.positives.sum() > 0.9 * windows:
        yield (
            "Nearly every window is called a seizure. That is more often from a filter, gain or "
            "montage that the model has not met than from the brain."
        )
    if settings.centre_on:
        minutes = scan.prepared.duration / 60
        pairs = zip(scan.channels, scan.minutes, strict=True)
        if faulty := [name for name, own in pairs if not own > 0.9 * minutes]:
            yield f"{listing(faulty)}: partly flat, missing or saturated. Rates are over the rest."
    if settings.stride > settings.window and not settings.centre_on:
        yield f"The stride leaves {1 - settings.window / settings.stride:.0%} of the time unseen."
    yield from scan.prepared.warnings


def _excerpt(prepared: Prepared, event: dict[str, Any], ranking: pd.DataFrame) -> Excerpt:
    """Show the event's start: on its own channel, or on the highest ranked ones."""
    window, names = prepared.settings.window, [own.name for own in prepared.derivations]
    lead, length = min(window / 2, 10), min(2.5 * window, 60)
    if prepared.settings.centre_on:
        lead, length = (window - event["duration"]) / 2, window
    start, signals = excerpt(prepared, event["onset"], max(lead, 0), length)
    ranked = names if prepared.settings.multichannel else ranking["channel"].tolist()
    chosen = {event["channel"]} if event["channel"] in names else set(ranked[:MOST_TRACES])
    rows = [row for row, name in enumerate(names) if name in chosen]
    return Excerpt(
        event, signals[rows], [names[row] for row in rows], start, prepared.settings.sfreq
    )
