"""Write what a prediction found: the events, the ranking of channels, the page and the results.

A ``Tally`` holds the totals of the recording's predictions. Its *main classes*, such as seizure,
are those by which channels are ranked. The model's ``findings`` list the classes that are reported
as events. A ``PreparedRecording`` is the open recording with its preprocessing settings, and a
``Description`` holds its name, subject and other metadata.
"""

from pathlib import Path
from typing import Any

import pandas as pd

from omni_fm.evaluation import leakage
from omni_fm.evaluation.alarm_results import describe_decodings
from omni_fm.evaluation.methods import MODEL
from omni_fm.inference.mismatches import mismatches_and_notes
from omni_fm.inference.sources.recordings import RecordingSource
from omni_fm.logs import RESULTS
from omni_fm.models.config import ModelConfig
from omni_fm.prediction import event_files
from omni_fm.prediction.notes import prediction_notes
from omni_fm.prediction.tally import Tally
from omni_fm.report.prediction import Excerpt, write_prediction_page
from omni_fm.shards.description import Description
from omni_fm.shards.people import identities
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import read_excerpt
from omni_fm.storage import write_json
from omni_fm.tables.writing import write_sheet

_DRAWN_EVENTS = 4
_MAX_DRAWN_CHANNELS = 20
_MAX_SECONDS_BEFORE_EVENT = 10
_MAX_EXCERPT_SECONDS = 60


def write_outputs(
    out: Path,
    tally: Tally,
    source: RecordingSource,
    rule_notes: list[str],
    description: Description,
) -> dict[str, Any]:
    """Write every file except ``windows.parquet``, and return the contents of ``results.json``.

    ``results.json`` is written last, because its presence marks the prediction as finished.
    """
    config, prepared = tally.config, tally.prepared
    events = tally.events()
    ranked_by, ranking = tally.ranking()
    event_files.write_bids(out / "events.tsv", events)
    event_files.write_annotations(out / "events-annot.fif", events, prepared)
    if config.findings.seizures:
        seizures = events[events["trial_type"].isin(config.findings.seizures)]
        event_files.write_szcore(out / "seizures.tsv", seizures, tally.end)
    write_sheet(out / "channels.csv", list(ranking), ranking.itertuples(index=False))

    seen_in = _stages_that_saw(config, description)
    ranking_without_nan = ranking.astype(object).where(ranking.notna(), None)  # JSON has no NaN
    results = {
        "command": "predict",
        "title": f"Predictions for {description.recording['recording']}",
        "classes": config.classes,
        "mapped": " or ".join(tally.main_classes),  # the classes that the heat map shows
        # The threshold that found the events, and not the one for the task's scored items.
        "threshold": config.event_threshold,
        "decoding": describe_decodings(config).get(MODEL),
        "duration": description.recording["duration"],
        "windows": int(tally.n_windows.sum()),
        "events": {
            name: int((events["trial_type"] == name).sum()) for name in config.findings.classes
        },
        "ranked_by": ranked_by,
        "channels": ranking_without_nan.to_dict("records"),
        "leakage": bool(seen_in),
        **mismatches_and_notes([*prediction_notes(tally, source, seen_in), *rule_notes]),
    }

    # The page lists the main classes first, and among them the likeliest events.
    top_events = events.assign(first=events["trial_type"].isin(tally.main_classes)).sort_values(
        ["first", "probability", "duration"], ascending=False, kind="stable"
    )
    drawn_events = top_events.head(_DRAWN_EVENTS).to_dict("records")
    excerpts = [_excerpt(prepared, event, ranking) for event in drawn_events]
    write_prediction_page(out, results, top_events, tally.probability_map(), excerpts)
    # The pattern leaves out hidden files, whose names start with a dot.
    results["files"] = sorted(path.name for path in out.glob("[!.]*") if path.name != RESULTS)
    write_json(out / RESULTS, results)
    return results


def _stages_that_saw(config: ModelConfig, description: Description) -> list[str]:
    """Name the stages of the model's training that saw this recording's subject."""
    identity = identities(
        pd.DataFrame([description.recording]), pd.DataFrame([description.subject])
    )
    return [stage for stage, seen in leakage.seen_in(config.seen, identity).items() if seen.any()]


def _excerpt(prepared: PreparedRecording, event: dict[str, Any], ranking: pd.DataFrame) -> Excerpt:
    """Read the signal to plot for an event: its channel or, if it has none, the top channels."""
    settings, names = prepared.settings, prepared.channel_names
    if settings.centre_on:  # the window was centred on this event, so show that window
        seconds_before = max((settings.window - event["duration"]) / 2, 0)
        seconds = settings.window
    else:
        seconds_before = min(settings.window / 2, _MAX_SECONDS_BEFORE_EVENT)
        seconds = min(2.5 * settings.window, _MAX_EXCERPT_SECONDS)
    start, signals = read_excerpt(prepared, event["onset"], seconds_before, seconds)

    if event["channel"] in names:
        drawn_names = [event["channel"]]
    else:
        ranked_names = names if settings.multichannel else ranking["channel"].tolist()
        drawn_names = ranked_names[:_MAX_DRAWN_CHANNELS]
    rows = [row for row, name in enumerate(names) if name in drawn_names]
    return Excerpt(event, signals[rows], [names[row] for row in rows], start, settings.sfreq)
