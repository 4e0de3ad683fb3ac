"""``omni-fm detect``: find HFOs or spikes in recordings with rule-based detectors.

A *shard spec* holds the settings for reading and preprocessing recordings, such as the montage and
the filters. It has that name because ``omni-fm shard`` takes the same settings.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omni_fm.events.detection_tables import (
    event_table,
    require_replaceable,
    summarise_detection,
    write_detection,
)
from omni_fm.events.detectors import choose_detectors, run_detectors
from omni_fm.extension.recordings import Modality
from omni_fm.processes import require_workers, workers_for
from omni_fm.recipes.layers import Overrides, nest_overrides
from omni_fm.shards.inputs import log_warnings, open_inputs
from omni_fm.storage import StrPath


def detect(
    detector: str | Sequence[str],
    input: StrPath,
    out: StrPath | None = None,
    *,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
    workers: int | None = None,
) -> dict[str, Any]:
    """Run one or several rule-based detectors over a recording, or a folder of recordings.

    Each channel is searched at its own sampling rate. Overlapping events that several detectors
    find with the same label become one event.

    Parameters
    ----------
    detector : str or sequence of str
        The name of a detector, such as ``"ste"``, or several names, as a list or as ``"ste,mni"``.
    input : path-like
        A recording, or a folder of recordings.
    out : path-like, optional
        A ``.tsv`` file for the events. The rest of the result goes to a ``.json`` file of the same
        name. The output of an earlier ``detect`` is replaced, but no other file is.
    spec : path-like, optional
        The name or YAML file of a shard spec, which says how to read and filter the recordings.
    modality : {"scalp", "ieeg"}, optional
        The modality of the recordings. Recordings that state another modality are left out.
    overrides : mapping or sequence of str
        Options of the detectors and keys of the shard spec, as in ``{"rms_thres": 4}`` or
        ``["montage=bipolar"]``. An option goes to every detector that has it.
    workers : int, optional
        The number of processes. By default, one for each core, or just one for a small input.

    Returns
    -------
    dict
        - ``events``: one dict for each event, with ``onset`` and ``duration`` in seconds,
          ``channel``, ``detector``, ``label``, ``recording``, ``montage``, and ``detected_in``,
          a short checksum of the recording.
        - ``channels``: one dict for each ``recording``, ``channel`` and ``detector``, with the
          number of ``events``, the ``minutes`` searched, and the event rate ``per_minute``.
        - ``skipped``: the recordings that could not be searched, each with the reason.
        - ``left_out``: the valid recordings that the spec excludes, each with the reason.
        - ``warnings``: each warning, with the recordings that it is about.
        - ``detectors``, ``preprocessing``, ``omni_fm_version``: the settings that were used.

    Examples
    --------
    ::

        result = omni_fm.detect("ste", "night.edf", "hfo.tsv", overrides={"montage": "bipolar"})
        print(len(result["events"]))
    """
    require_workers(workers)
    table_path = None if out is None else Path(out).expanduser()
    if table_path:
        require_replaceable(table_path)
    names = detector.split(",") if isinstance(detector, str) else detector
    # Each choice is the name of a detector with its options.
    choices, spec_values = choose_detectors(names, nest_overrides(overrides))
    inputs = open_inputs(input, spec, modality, spec_values)
    workers = workers or workers_for(sum(inputs.sizes().values()))
    results = run_detectors(inputs, choices, workers)

    # A recording's channels may be split over several jobs, each with its own result. If one of
    # these jobs fails, the whole recording is skipped.
    skipped = {result.recording: result.skipped for result in results if result.skipped}
    left_out = {result.recording: result.left_out for result in results if result.left_out}
    unused_recordings = skipped | left_out
    results = [result for result in results if result.recording not in unused_recordings]
    if not results:
        raise inputs.none_usable_error(skipped, left_out)

    events = event_table(results, inputs)
    summary = summarise_detection(results, choices, inputs)
    summary |= {"left_out": left_out, "skipped": skipped}
    # The text tells the user where the full list of warnings is.
    log_warnings(summary["warnings"], "The .json file")
    if table_path:
        write_detection(table_path, events, summary)
    return summary | {"events": events}
