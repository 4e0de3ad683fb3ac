"""``omni-fm waveforms``: average the spikes of each channel.

A *shard spec* holds the settings for reading and preprocessing recordings, such as the montage and
the filters. It has that name because ``omni-fm shard`` takes the same settings. Its key
``centre_on`` lists the labels of the events to average, and by default matches all labels.
"""

from pathlib import Path
from typing import Any

from omni_fm.events.waveforms import (
    PEAK_INDEX,
    TIMES,
    average_waveforms,
    is_probable,
    split_overrides,
)
from omni_fm.extension.errors import InputError, listing
from omni_fm.logs import RESULTS
from omni_fm.recipes.layers import Overrides, merge, nest_overrides
from omni_fm.report.waveforms import WAVEFORMS_TABLE, write_waveforms
from omni_fm.shards.inputs import open_inputs
from omni_fm.signals.prepared import prepare_assuming_ieeg
from omni_fm.storage import StrPath, lock_output_folder, write_json


def waveforms(
    recording: StrPath,
    events: StrPath,
    out: StrPath,
    *,
    spec: StrPath | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Average the events of a recording around their peaks, for each channel.

    Each average covers 500 ms. Positive and negative peaks are averaged separately.

    Parameters
    ----------
    recording : path-like
        One recording.
    events : path-like
        A table of its events, such as ``predict`` and ``detect`` write.
    out : path-like
        The folder for ``waveforms.csv``, ``results.json`` and ``report.html``.
    spec : path-like, optional
        The name or YAML file of a shard spec, which says how to read and filter the recording. Use
        the montage in which the events were found.
    overrides : mapping or sequence of str
        Keys of the shard spec, and the rules that an event must meet: ``min_probability``
        (default 0.8), ``min_amplitude`` (default 3, in standard deviations of the channel),
        ``min_width`` (default 0.02) and ``max_width`` (default 0.1). Widths are in seconds, and
        are measured at half of the peak's height.

    Returns
    -------
    dict
        The content of ``results.json``. Its ``channels`` has one dict for each average, with the
        ``channel``, the sign of the ``peak``, the number of ``events`` and the mean peak in
        ``microvolts``. It also has the ``rules``, and ``notes`` that count the events left out.

    Examples
    --------
    ::

        omni_fm.waveforms("night.edf", "events.tsv", "averages", overrides={"min_amplitude": 4})
    """
    out = Path(out).expanduser()
    rules, spec_values = split_overrides(nest_overrides(overrides))
    spec_values = merge(spec_values, {"tables": {"events": str(events)}})
    inputs = open_inputs(recording, spec, modality=None, overrides=spec_values)
    name = inputs.single_name()
    loaded_recording = inputs.read(name)
    all_events = inputs.tables.events[name]
    loaded_recording.events = [event for event in all_events if is_probable(event, rules)]

    with lock_output_folder(out, [WAVEFORMS_TABLE], "folder of waveforms"):
        # Choose the channels and the preprocessing. An unknown modality is treated as iEEG.
        prepared = prepare_assuming_ieeg(loaded_recording, inputs.spec)
        # `n_rejected` counts the events that are left out, by reason.
        averages, n_rejected = average_waveforms(prepared, rules)
        n_rejected["with too low a probability"] = len(all_events) - len(loaded_recording.events)
        reasons = listing(f"{count:,} {reason}" for reason, count in n_rejected.items() if count)
        if not averages and not reasons:
            cause = " ".join(prepared.warnings) or "Check centre_on."
            raise InputError(
                f"No event of {events} lies on a channel of {name} and within its time. {cause}"
            )
        if not averages:
            raise InputError(
                f"None of the {len(all_events):,} events can be averaged: {reasons}. Loosen "
                "min_probability, min_amplitude, min_width or max_width."
            )

        notes = [f"Events left out: {reasons}."] if reasons else []
        results = {
            "command": "waveforms",
            "title": f"Average waveforms of {name}",
            "rules": rules.model_dump(),
            "channels": [
                {
                    "channel": average.channel,
                    "peak": average.sign,
                    "events": average.n_events,
                    "microvolts": float(average.mean[PEAK_INDEX]),
                }
                for average in averages
            ],
            "notes": notes + prepared.warnings,
        }
        write_waveforms(out, results, averages, TIMES)
        write_json(out / RESULTS, results)
    return results
