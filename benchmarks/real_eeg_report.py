"""The tables and the figure of real_eeg.py. ``results`` has a line for each row and seed."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from omni_fm.storage import atomic
from real_eeg_equipment import CHANGES
from real_eeg_scores import DEVELOPMENT_FOLDS, FIVE_SCORES
from real_eeg_windows import Evaluation

PERCENT_OF_SUBJECTS = {"omni2-10-percent": 10, "omni2-30-percent": 30, "omni2": 100}
UNTRAINED = "omni2-untrained"


def tables(results: pd.DataFrame, evaluation: Evaluation) -> str:
    """Return the results as Markdown, with what a reader must know of each table."""
    mni = "the MNI test patients"
    if evaluation.development:
        mni = (
            f"{DEVELOPMENT_FOLDS} folds of the MNI training patients, "
            "whose signals pretraining has seen"
        )
    changed = len(next(iter(evaluation.changed.values())).table)
    calm = " and ".join(f"{len(w.table):,} of {name}" for name, w in evaluation.calm.items())
    elsewhere = "AUC on delhi (ictal against interictal) and on scalp-seizure."
    if not evaluation.seizures:
        elsewhere = "delhi and scalp-seizure are left out: give --test-data or OMNI_FM_TEST_DATA."
    percentages = [*CHANGES, *evaluation.calm]
    sections = [
        "## The five scores",
        "Mean ± SD over seeds. chb and chb-3 are development figures. "
        f"sleep, sleep-5 and lobe are scored on {mni}.",
        _table(results, [*FIVE_SCORES, "mean"], percentages),
        "## Decisions that a change of equipment alters",
        f"Out-of-fold decisions of the chb probe, on a fixed sample of {changed:,} of its "
        f"{len(evaluation.chb.table):,} windows. Clips are changed whole, and then cut.",
        _table(results, list(CHANGES), percentages),
        "## A probe fitted on CHB-MIT, at other hospitals",
        f"The share of calm 4 s windows that it calls a seizure, in fixed samples: {calm}. "
        + elsewhere,
        _table(results, [*evaluation.calm, *evaluation.seizures], percentages),
    ]
    return "\n\n".join(sections)


def _table(results: pd.DataFrame, columns: Sequence[str], percentages: Sequence[str]) -> str:
    lines = [["Row", "Runs", *columns], ["---"] * (len(columns) + 2)]
    for name, runs in results.groupby("row", sort=False):
        cells = [_cell(runs[column], column in percentages) for column in columns]
        lines.append([str(name), str(len(runs)), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(values: pd.Series, is_percentage: bool) -> str:
    scale, digits, unit = (100, 1, "%") if is_percentage else (1, 3, "")
    text = f"{scale * values.mean():.{digits}f}"
    if len(values) > 1:
        text += f" ± {scale * values.std():.{digits}f}"
    return text + unit


def can_draw_subjects(results: pd.DataFrame) -> bool:
    return {*PERCENT_OF_SUBJECTS, UNTRAINED} <= set(results["row"])


def draw_subjects(results: pd.DataFrame, path: Path, development: bool) -> None:
    """Draw the mean of the five scores against the share of subjects in pretraining."""
    trained = results[results["row"].isin(list(PERCENT_OF_SUBJECTS))]
    percent = trained["row"].map(PERCENT_OF_SUBJECTS)
    means = trained["mean"].groupby(percent).mean()
    untrained = results.loc[results["row"] == UNTRAINED, "mean"]

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(means.index, means, color="C0", label="Pretrained, mean")
    axes.scatter(percent, trained["mean"], s=22, color="C0", alpha=0.6, label="Each seed")
    axes.axhline(untrained.mean(), color="0.35", linestyle="--", label="Untrained, mean")
    if len(untrained) > 1:
        axes.axhspan(untrained.min(), untrained.max(), color="0.9", zorder=0, label="Its range")
    axes.set_xscale("log")
    axes.set_xticks(means.index, [f"{value}%" for value in means.index])
    axes.minorticks_off()
    axes.use_sticky_edges = False
    axes.margins(0.08)
    axes.set_xlabel("Share of each corpus's training subjects (log scale)")
    axes.set_ylabel("Mean of the five scores")
    axes.set_title("omni2-small, on development folds" if development else "omni2-small")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    with atomic(path) as temporary:
        figure.savefig(temporary, format="png", dpi=150)
