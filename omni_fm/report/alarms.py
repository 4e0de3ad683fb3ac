"""Make the tables of seizures and false alarms, for the pages and the command line.

The functions take the content of a run's ``results.json``. A *method* is the model or a baseline,
and a *left-out* corpus is a seizure-free one that no fitting has used. The command line imports
this module at its start, so it must not import anything slow.
"""

from collections.abc import Mapping
from typing import Any

ALARM_EXPLANATION = (
    "Alarms are counted as in SzCORE. The hours are those in which an alarm would be false. The "
    "delay is the median time from a seizure's onset to its alarm's, which is not how soon a live "
    "system could warn. With several folds, each fold's model runs over all of a left-out corpus."
)

Results = Mapping[str, Any]


def alarm_rows(results: Results) -> list[dict[str, Any]]:
    """Return a row for each method, on the test set and on each left-out corpus."""
    by_data = {"test set": results.get("alarms", {})}
    by_data |= {f"{name} (left out)": rows for name, rows in results.get("left_out", {}).items()}
    return [
        _alarm_row(data, method, summary)
        for data, by_method in by_data.items()
        for method, summary in by_method.items()
    ]


def _alarm_row(data: str, method: str, summary: Results) -> dict[str, Any]:
    share, delays = summary["false_alarm_time"], summary["onset_delay_quartiles"]
    found = f"{summary['detected']:,} of {summary['seizures']:,}"
    return {
        "data": data,
        "method": method,
        "seizures found": found if summary["seizures"] else "",
        "delay": f"{delays[1]:.1f} s" if delays else "",
        "hours": f"{summary['calm_hours']:.1f}",
        "false alarms an hour": summary["false_alarms_per_hour"],
        "time in false alarm": None if share is None else f"{share:.2%}",
    }


def decoding_rows(results: Results) -> list[dict[str, Any]]:
    """Return a row for each fold's model and baselines, with the steps that make its events."""
    rows = []
    for number, fold in enumerate(results.get("folds", [results]), 1):
        for method, decoding in fold.get("decodings", {}).items():
            rows.append(
                {
                    "": f"{method}, fold {number}" if "folds" in results else method,
                    "top channels": decoding["top_channels"] or "all",
                    "smoothing": f"{decoding['smoothing']:g} s",
                    "threshold": f"{decoding['threshold']:.6g}",
                    "hysteresis": f"{decoding['hysteresis']:g}",
                    "merge": f"{decoding['merge']:g} s",
                    "least duration": f"{decoding['min_duration']:g} s",
                }
            )
    return rows
