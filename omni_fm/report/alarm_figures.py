"""Draw the sensitivity of seizure detection against its false alarms.

The functions take the content of a run's ``results.json``. A *method* is the model or a baseline,
and a *left-out* corpus is a seizure-free one that no fitting has used.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure

from omni_fm.report.figures import half_page_axes, shorten
from omni_fm.report.pages import TitledFigure

_CAPTION = (
    "The share of the test set's seizures that is found, as the threshold falls. The dot is the "
    "stored threshold. Do not choose another from this curve, because it shows test data."
)

ByMethod = Mapping[str, Mapping[str, Any]]


def alarm_figures(results: Mapping[str, Any]) -> Iterator[TitledFigure]:
    """Yield a figure for the false alarms in the test set, and one for each left-out corpus."""
    tested = results.get("alarms", {})
    if not tested or not tested["model"]["curve"] or not tested["model"]["seizures"]:
        return
    for name, calm in {"the test set": tested, **results.get("left_out", {})}.items():
        if calm and calm["model"]["false_alarms_per_hour"] is not None:
            yield f"Seizures against false alarms in {name}", _CAPTION, _plot(tested, calm)


def _plot(tested: ByMethod, calm: ByMethod) -> Figure:
    figure, axes = half_page_axes("false alarms an hour", "sensitivity")
    for method, summary in tested.items():
        rates = [point["false_alarms_per_hour"] for point in calm[method]["curve"]]
        sensitivities = [point["sensitivity"] for point in summary["curve"]]
        # At low thresholds, the alarms join into a few long ones. That is no gain, so it is cut.
        stop = rates.index(max(rates)) + 1 if max(rates) else len(rates)
        (line,) = axes.plot(rates[:stop], sensitivities[:stop], lw=1.4, label=shorten(method))
        stored = calm[method]["false_alarms_per_hour"], summary["sensitivity"]
        axes.plot(*stored, "o", color=line.get_color(), clip_on=False)
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.02)
    axes.legend(loc="lower right")
    return figure
