"""Format the result tables of real_eeg.py, and draw its figure.

The functions take ``results``, a data frame with one entry for each model and seed. Its column
``row`` names the model, which is a row of the printed tables. Each score has a column too.
"""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from omni_fm.storage import atomic
from real_eeg_equipment import CHANGES
from real_eeg_scores import FIVE_SCORES, N_DEVELOPMENT_FOLDS
from real_eeg_windows import Evaluation

# The rows in the figure, with the percentage of subjects on which each is pretrained.
PERCENT_OF_SUBJECTS = {"omni2-10-percent": 10, "omni2-30-percent": 30, "omni2": 100}
UNTRAINED_ROW = "omni2-untrained"


def format_tables(results: pd.DataFrame, evaluation: Evaluation) -> str:
    """Return three Markdown tables, each with a heading and a caption that explains it."""
    percentage_columns = [*CHANGES, *evaluation.resting]
    paragraphs = [
        "## The five scores",
        _five_scores_caption(evaluation),
        _format_table(results, [*FIVE_SCORES, "mean"], percentage_columns),
        "## Decisions that a change of equipment alters",
        _equipment_caption(evaluation),
        _format_table(results, list(CHANGES), percentage_columns),
        "## A probe fitted on CHB-MIT, at other hospitals",
        _other_hospitals_caption(evaluation),
        _format_table(results, [*evaluation.resting, *evaluation.seizures], percentage_columns),
    ]
    return "\n\n".join(paragraphs)


def _five_scores_caption(evaluation: Evaluation) -> str:
    if evaluation.development:
        tested_patients = (
            f"{N_DEVELOPMENT_FOLDS} folds of the MNI training patients, "
            "whose signals pretraining has seen"
        )
    else:
        tested_patients = "the MNI test patients"
    return (
        "Mean ± SD over seeds. chb and chb-3 are development figures. "
        f"sleep, sleep-5 and lobe are scored on {tested_patients}."
    )


def _equipment_caption(evaluation: Evaluation) -> str:
    # Every change is applied to the same sample of windows.
    sample = next(iter(evaluation.changed.values()))
    return (
        f"Out-of-fold decisions of the chb probe, on a fixed sample of {len(sample.table):,} of "
        f"its {len(evaluation.chb.table):,} windows. Clips are changed whole, and then cut."
    )


def _other_hospitals_caption(evaluation: Evaluation) -> str:
    sample_sizes = " and ".join(
        f"{len(windows.table):,} of {name}" for name, windows in evaluation.resting.items()
    )
    if evaluation.seizures:
        about_seizures = "AUC on delhi (ictal against interictal) and on scalp-seizure."
    else:
        about_seizures = (
            "delhi and scalp-seizure are left out: give --test-data or OMNI_FM_TEST_DATA."
        )
    return (
        "The share of resting 4 s windows that the probe calls a seizure, in fixed samples: "
        f"{sample_sizes}. {about_seizures}"
    )


def _format_table(
    results: pd.DataFrame, columns: Sequence[str], percentage_columns: Sequence[str]
) -> str:
    header = ["Row", "Runs", *columns]
    lines = [header, ["---"] * len(header)]
    for name, runs in results.groupby("row", sort=False):
        cells = [_format_cell(runs[column], column in percentage_columns) for column in columns]
        lines.append([str(name), str(len(runs)), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _format_cell(values: pd.Series, is_percentage: bool) -> str:
    """Format the mean over the seeds, with the SD if there are several seeds."""
    statistics = [values.mean()]
    if len(values) > 1:
        statistics.append(values.std())
    if is_percentage:
        return " ± ".join(f"{100 * value:.1f}" for value in statistics) + "%"
    return " ± ".join(f"{value:.3f}" for value in statistics)


def has_rows_for_figure(results: pd.DataFrame) -> bool:
    return {*PERCENT_OF_SUBJECTS, UNTRAINED_ROW} <= set(results["row"])


def plot_score_against_subjects(results: pd.DataFrame, path: Path, development: bool) -> None:
    """Save a PNG of the mean of the five scores against the share of subjects in pretraining."""
    trained = results[results["row"].isin(list(PERCENT_OF_SUBJECTS))]
    percent = trained["row"].map(PERCENT_OF_SUBJECTS)
    means = trained["mean"].groupby(percent).mean()
    untrained_scores = results.loc[results["row"] == UNTRAINED_ROW, "mean"]

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(means.index, means, color="C0", label="Pretrained, mean")
    axes.scatter(percent, trained["mean"], s=22, color="C0", alpha=0.6, label="Each seed")
    axes.axhline(untrained_scores.mean(), color="0.35", linestyle="--", label="Untrained, mean")
    if len(untrained_scores) > 1:
        axes.axhspan(
            untrained_scores.min(), untrained_scores.max(), color="0.9", zorder=0, label="Its range"
        )
    axes.set_xscale("log")
    axes.set_xticks(means.index, [f"{value}%" for value in means.index])
    axes.minorticks_off()
    axes.use_sticky_edges = False  # so that the shaded range also gets a margin
    axes.margins(0.08)
    axes.set_xlabel("Share of each corpus's training subjects (log scale)")
    axes.set_ylabel("Mean of the five scores")
    axes.set_title("omni2-small, on development folds" if development else "omni2-small")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    with atomic(path) as temporary:
        figure.savefig(temporary, format="png", dpi=150)
