"""Write the page of ``predict`` for a folder: the top events, and a row for each recording."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from omni_fm.report import sentences
from omni_fm.report.pages import REPORT, write_page

_MAX_LISTED_EVENTS = 20


def write_folder_page(out: Path, results: Mapping[str, Any], events: pd.DataFrame) -> None:
    """Write the ``report.html`` that links to each recording's page.

    Parameters
    ----------
    out : Path
        The folder to write into.
    results : mapping
        The content of ``results.json``.
    events : DataFrame
        The events of all recordings, with the most probable first. Its cells are text.
    """
    recordings = results["recordings"]
    write_page(
        out,
        "prediction_folder.html",
        results=results,
        summary=sentences.prediction_summary(results),
        events=events.head(_MAX_LISTED_EVENTS).to_dict("records"),
        n_events=len(events),
        predicted=[row for row in recordings if row["events"] is not None],
        not_predicted=[row for row in recordings if row["events"] is None],
        pages={
            row["recording"]: f"{row['folder']}/{REPORT}" for row in recordings if row["folder"]
        },
    )
