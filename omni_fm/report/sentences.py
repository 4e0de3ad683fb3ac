"""Word the results that both the pages and the command line show.

The functions take the content of a run's ``results.json``, or a part of it. The *headline* metric
is the one by which a task is judged. The command line imports this module at its start, so it must
not import anything slow.
"""

from collections.abc import Mapping
from typing import Any

from omni_fm.tables.writing import interval_text, score_text

MAIN_METRICS = ("macro_f1", "balanced_accuracy", "auc", "accuracy")

# The metrics that a benchmark's table shows beside the headline, if the task has them.
_BENCHMARK_METRICS = ("macro_f1", "balanced_accuracy", "auc", "event_f1", "outcome_auc")
# By the value of `threshold_from` in the results.
_THRESHOLD_ORIGINS = {
    "validation": "was chosen on the validation set",
    "recipe": "was set by the recipe or an override",
    "default": "is the default",
    "model": "is the one stored with the model",
}
_SIGNIFICANCE_LEVEL = 0.05

CONSTANT_BASELINE = (
    'The baseline "constant" is the best score that always predicting one class can reach on the '
    "test set, for each metric."
)


def score_explanation(results: Mapping[str, Any]) -> list[str]:
    """Return sentences that say how to read the test scores of a fine-tuning or an evaluation."""
    counts = ", ".join(f"{count:,} {name}" for name, count in results["class_counts"].items())
    sentences = [f"The test set has, counted by {results['unit']}: {counts}.", CONSTANT_BASELINE]
    if "subject_auc" in results["metrics"]:
        sentences.append(
            "subject_auc is the mean of the AUCs of the subjects that have two classes."
        )
    if results["people"] > 1:
        sentences.append(
            f"The 95% intervals come from resampling the {results['people']:,} test "
            f"{results['split']['by']}s."
        )
    if results.get("threshold") is not None:
        origin = _THRESHOLD_ORIGINS[results["threshold_from"]]
        sentences.append(f"The threshold, {results['threshold']:.3g}, {origin}.")
        if decoding := results.get("decodings", {}).get("model"):
            sentences.append(
                f"That one decides each {results['unit']}. Alarms have a threshold of their own, "
                f"{decoding['threshold']:.3g}, which predict uses."
            )

    validation_scores = (results.get("validation") or {}).get("model", {})
    validation_headline = validation_scores.get(results["headline"])
    if validation_headline is not None:
        sentences.append(
            "Choose settings on the validation set, where "
            f"{results['headline']} is {validation_headline:.3f}."
        )
    if folds := results.get("folds"):
        sentences.append(f"The predictions of all {len(folds)} folds are scored together.")
    if test_threshold := results["test_threshold"]:
        sentences.append(
            f"The threshold from the test set, {test_threshold['threshold']:.3g}, follows the "
            "task's paper, and flatters the scores."
        )
    return sentences


def prediction_summary(results: Mapping[str, Any]) -> str:
    """Say how much signal ``predict`` looked at, and how many events it found."""
    events = ", ".join(f"{count:,} {name}" for name, count in results["events"].items())
    if results["threshold"] is None:
        rule = "by the most probable class"
    else:
        rule = f"at threshold {results['threshold']:.3g}"
    return (
        f"Classified {results['windows']:,} windows in {results['duration']:,.0f} s of signal. "
        f"Events found {rule}: {events}."
    )


def benchmark_scores(task: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the table of one task of a benchmark, with a row for each model and baseline."""
    headline = task["headline"]
    available = task["rows"][0]["metrics"]
    other_metrics = [name for name in _BENCHMARK_METRICS if name in available and name != headline]
    left_out = dict.fromkeys(corpus for row in task["rows"] for corpus in row.get("left_out", {}))
    table = []
    for row in task["rows"]:
        scores = row["metrics"][headline]
        cells = {
            "": f"{row['name']} (LEAKAGE)" if row["leakage"] else row["name"],
            "seeds": row["seeds"],
            headline: _mean_and_sd_text(scores),
            "95% interval": interval_text(scores["low"], scores["high"]),
            "on validation": "",
        }
        if scores["validation"] is not None:
            cells["on validation"] = score_text(scores["validation"])
        for name in other_metrics:
            cells[name] = _mean_and_sd_text(row["metrics"].get(name))
        for corpus in left_out:
            rates = row.get("left_out", {}).get(corpus)
            cells[f"false alarms an hour in {corpus}"] = _mean_and_sd_text(rates)
        table.append(cells)
    return table


def _mean_and_sd_text(scores: Mapping[str, float | None] | None) -> str:
    if not scores:
        return score_text(None)
    if scores["sd"] is None:
        return score_text(scores["mean"])
    return f"{score_text(scores['mean'])} ± {score_text(scores['sd'])}"


def confounding_summary(test: Mapping[str, Any]) -> str:
    """Report the permutation test of whether embeddings cluster by the corpus they come from."""
    if test["p_subjects"] < _SIGNIFICANCE_LEVEL:
        verdict = (
            "The embeddings depend on the corpus, so a score on mixed corpora may come from "
            "recognising the corpus."
        )
    else:
        verdict = "That shows no confounding by corpus, but does not rule it out."
    return (
        f"Clusters of the embeddings match the {test['corpora']} corpora with a homogeneity of "
        f"{test['homogeneity']:.3f}. Shuffling the corpora over windows gives p = "
        f"{test['p_windows']:.3g}. Shuffling them over the {test['subjects']:,} subjects, which is "
        f"the fair test, gives p = {test['p_subjects']:.3g}. {verdict}"
    )
