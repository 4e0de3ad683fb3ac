"""``omni-fm agreement``: compute Cohen's and Fleiss' κ between tables of annotations.

The table of each rater gives a class to each *item*, which is a time bin or an event. These classes
are the *ratings*. A *shard spec* holds the settings for reading and preprocessing recordings, such
as the montage and the filters. It has that name because ``omni-fm shard`` takes the same settings.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from omni_fm.events.annotations import (
    find_recordings,
    notes_on_missing_recordings,
    read_annotations,
    select_labels,
)
from omni_fm.events.kappa import fleiss_kappa
from omni_fm.events.ratings import pair_agreement, pool_ratings, rate_events, rate_time_bins
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Names, Options, validate
from omni_fm.storage import StrPath

MAX_TABLES = 50


class _Arguments(Options):
    duration: float | None = Field(
        gt=0, le=1e9, description="The length of every recording, in seconds."
    )
    resolution: float = Field(ge=1e-3, description="The length of a time bin, in seconds.")
    label: Names = Field(description="The labels of the events to count. Empty means all.")


def agreement(
    tables: Sequence[StrPath],
    *,
    recordings: StrPath | None = None,
    duration: float | None = None,
    resolution: float = 1.0,
    label: str | Sequence[str] | None = None,
    spec: StrPath | None = None,
) -> dict[str, Any]:
    """Measure how well several tables of events agree, with Cohen's and Fleiss' κ.

    With ``recordings`` or ``duration``, the tables are compared by time: each item is a bin of
    ``resolution`` seconds, in which a table has an event (on any channel) or has none. Without
    them, the tables are compared by event: all must list the same events, and each item is an
    event with its label.

    Parameters
    ----------
    tables : sequence of path-like
        2 to 50 tables of events, one for each rater.
    recordings : path-like, optional
        The annotated recording, or a folder of recordings. Gaps in them are not counted.
    duration : float, optional
        The length of every recording in seconds, instead of ``recordings``. Only the recordings
        that some table names are then counted.
    resolution : float
        The length of a time bin in seconds. Only for a comparison by time.
    label : str or sequence of str, optional
        Count only the events with these labels, in upper or lower case. By default all events
        count. Only for a comparison by time.
    spec : path-like, optional
        The name or YAML file of a shard spec, which says how to read ``recordings``.

    Returns
    -------
    dict
        - ``items``, ``unit``: the number of items, and what one item is.
        - ``pairs``: for each pair of tables, their paths (``first``, ``second``) and Cohen's κ
          over all items (``cohen``). With several recordings, also the mean and SD of the
          recordings' κ (``mean_of_recordings``, ``sd``).
        - ``fleiss``: Fleiss' κ of all tables.
        - ``notes``: remarks for the user.

        A κ is None where it is undefined, because the tables give every item the same class.

    Examples
    --------
    ::

        result = omni_fm.agreement(["first.csv", "second.csv"], duration=3600, label="spike")
        print(result["pairs"][0]["cohen"])
    """
    values = {"duration": duration, "resolution": resolution, "label": label or []}
    arguments = validate(_Arguments, values, "agreement")
    paths = [Path(path).expanduser() for path in tables]
    if not 2 <= len(paths) <= MAX_TABLES or (recordings and duration):
        raise InputError(
            f"Give 2 to {MAX_TABLES} tables, and no more than one of --recordings and --duration."
        )
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path} is not a file. Check the path.")

    recording_files, recorded_spans = find_recordings(paths, recordings, duration, spec)
    annotations = [read_annotations(path, recording_files) for path in paths]
    notes = notes_on_missing_recordings(annotations, recording_files)
    if recorded_spans:  # the time that each recording covers is known, so compare by time
        annotations, label_notes = select_labels(annotations, arguments.label)
        notes += label_notes
        ratings_by_recording = [
            rate_time_bins(name, spans, annotations, arguments.resolution)
            for name, spans in recorded_spans.items()
        ]
    elif not all(table.events for table in annotations):
        empty_table = next(table.path for table in annotations if not table.events)
        raise InputError(
            f"{empty_table} has no events, so the tables can only be compared by time. Give "
            "--recordings PATH or --duration SECONDS."
        )
    elif arguments.label or resolution != 1:
        raise InputError("--label and --resolution need --recordings or --duration. Give one.")
    else:
        ratings_by_recording = rate_events(annotations)

    pooled_ratings = pool_ratings(ratings_by_recording)
    pairs = [
        {
            "first": str(paths[first]),
            "second": str(paths[second]),
            **pair_agreement(first, second, pooled_ratings, ratings_by_recording),
        }
        for first, second in itertools.combinations(range(len(paths)), 2)
    ]
    return {
        "items": int(pooled_ratings.counts.sum()),
        "unit": f"stretches of {resolution:g} s" if recorded_spans else "events",
        "pairs": pairs,
        "fleiss": fleiss_kappa(pooled_ratings.classes, pooled_ratings.counts),
        "notes": notes,
    }
