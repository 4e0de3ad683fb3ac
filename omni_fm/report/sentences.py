"""What the pages and the command line both say about results."""

from collections.abc import Mapping
from typing import Any

from omni_fm.tables.writing import interval_text, score_text

MAIN_METRICS = ("macro_f1", "balanced_accuracy", "auc", "accuracy")
_ALSO_SHOWN = ("macro_f1", "balanced_accuracy", "auc", "event_f1", "outcome_auc")
_ORIGINS = {
    "validation": "was chosen on the validation set",
    "recipe": "was given",
    "default": "is the default",
    "model": "is the model's own",
}


def explanation(results: Mapping[str, Any]) -> list[str]:
    """Say how to read a table of test scores."""
    counts = ", ".join(f"{count:,} {name}" for name, count in results["class_counts"].items())
    said = [
        f"The test set has, by {results['unit']}: {counts}.",
        "The constant is, for each metric, the best that always giving one answer reaches there.",
    ]
    if "subject_auc" in results["metrics"]:
        said.append("subject_auc is the mean of the AUCs of the subjects that have two classes.")
    if results["people"] > 1:
        people = f"{results['people']:,} {results['split']['by']}s"
        said.append(f"Intervals are 95%, from resampling its {people}.")
    if results.get("threshold") is not None:
        said.append(
            f"The threshold, {results['threshold']:.3g}, {_ORIGINS[results['threshold_from']]}."
        )
    if (
        own := (results.get("validation") or {}).get("model", {}).get(results["headline"])
    ) is not None:
        said.append(
            f"To choose settings, go by the validation set: {results['headline']} {own:.3f}."
        )
    if folds := results.get("folds"):
        said.append(f"The answers of {len(folds)} folds' models are scored together.")
    if flattered := results["test_threshold"]:
        said.append(
            f"The threshold from the test set, {flattered['threshold']:.3g}, follows the task's "
            "paper, and flatters the scores."
        )
    return said


def found(results: Mapping[str, Any]) -> str:
    """Sum up a prediction."""
    events = ", ".join(f"{count:,} {name}" for name, count in results["events"].items())
    threshold = results["threshold"]
    rule = "the likeliest class" if threshold is None else f"a threshold of {threshold:.3g}"
    return (
        f"{results['windows']:,} windows in {results['duration']:,.0f} s of signal. "
        f"Events, by {rule}: {events}."
    )


def benchmark_scores(task: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Lay out one task's rows: the headline metric with its interval, and a few others."""

    def spread(scores: Mapping[str, float | None] | None) -> str:
        if not scores or scores["sd"] is None:
            return score_text(scores["mean"] if scores else None)
        return f"{score_text(scores['mean'])} ± {score_text(scores['sd'])}"

    headline, known = task["headline"], task["rows"][0]["metrics"]
    others = [name for name in _ALSO_SHOWN if name in known and name != headline]
    return [
        {
            "": row["name"] + " (LEAKAGE)" * row["leakage"],
            "seeds": row["seeds"],
            headline: spread(own := row["metrics"][headline]),
            "95% interval": interval_text(own["low"], own["high"]),
            "on validation": "" if own["validation"] is None else score_text(own["validation"]),
        }
        | {name: spread(row["metrics"].get(name)) for name in others}
        for row in task["rows"]
    ]


def confounding(test: Mapping[str, Any]) -> str:
    verdict = (
        "The corpus shapes the embeddings, so a score on mixed corpora may rest on it."
        if test["p_subjects"] < 0.05
        else "That shows no confounding by corpus, but does not rule it out."
    )
    return (
        f"Clusters follow the {test['corpora']} corpora with a homogeneity of "
        f"{test['homogeneity']:.3f}. Shuffling the corpora over windows gives p = "
        f"{test['p_windows']:.3g}, and over the {test['subjects']:,} subjects, which is the fair "
        f"test, p = {test['p_subjects']:.3g}. {verdict}"
    )
