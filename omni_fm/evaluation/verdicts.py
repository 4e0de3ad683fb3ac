"""Write the sentences that warn a reader against trusting a test's scores too much.

``results`` is the content of ``results.json``. Its *headline* is the metric by which the model is
compared with the baselines. A *lead* is the model's value minus a baseline's, and ``leads`` holds
the 95% intervals of those differences. The baseline ``CONSTANT`` always predicts one class.
"""

from collections.abc import Iterator
from typing import Any

from omni_fm.evaluation.methods import CONSTANT
from omni_fm.evaluation.scorer import SUBJECT_AUC
from omni_fm.extension.errors import listing

FEW_SUBJECTS = 5  # with fewer test subjects than this, the intervals are not trusted


def verdicts(results: dict[str, Any]) -> list[str]:
    """Name each baseline that the model does not clearly beat on the headline metric."""
    headline = results["headline"]
    model_value = results["metrics"][headline]
    sentences = []
    for name, baseline_metrics in results["baselines"].items():
        rival = "the best constant answer" if name == CONSTANT else name
        if model_value is None or baseline_metrics[headline] is None:
            continue
        lead_interval = results["leads"][name][headline]
        if model_value <= baseline_metrics[headline]:
            sentences.append(f"On {headline}, the model does not beat {rival}.")
        elif lead_interval and (lead_interval[0] <= 0 or results["people"] < FEW_SUBJECTS):
            sentences.append(f"On {headline}, the model's lead over {rival} may be chance.")
    return sentences


def score_caveats(results: dict[str, Any]) -> Iterator[str]:
    """Say which scores this test set leaves undefined or weak."""
    counts, n_people = results["class_counts"], results["people"]
    absent_classes = [name for name, count in counts.items() if not count]
    if len(absent_classes) == len(counts) - 1:
        only_class = max(counts, key=counts.get)
        yield (
            f"The test set has only the class {only_class}, so scores that need two are undefined."
        )
    elif absent_classes:
        yield (
            f"The test set lacks the class(es) {listing(absent_classes)}, which the scores cannot "
            "judge."
        )

    n_one_class = sum(bool(subject["undefined_because"]) for subject in results["by_subject"])
    if n_one_class and results["headline"] == SUBJECT_AUC:
        yield (
            f"{n_one_class:,} test subject(s) have only one class, and count in every score but "
            f"{SUBJECT_AUC}. If no one has searched their recordings, give those annotated=false "
            "in tables.recordings."
        )
    if n_people == 1:
        yield "There is one test subject, so no interval from resampling subjects."
    elif n_people < FEW_SUBJECTS:
        yield f"With {n_people} test subjects, the intervals are rough."
    # "positive" names the second of two classes, and column 1 counts the predictions of it.
    if results["positive"] and not any(row[1] for row in results["confusion"]):
        yield f"The model never predicts {results['positive']}, so its precision is undefined."

    always_on_f1 = results["baselines"][CONSTANT].get("event_f1") or 0
    if always_on_f1 > 0.5:
        yield (
            f"An alarm that is always on has an event_f1 of {always_on_f1:.2f} here, so the scores "
            "by event say little. They need long stretches without a seizure."
        )
    # With labelled items, calibration is missing only if the scores are not probabilities.
    if results["calibration"] is None and any(counts.values()):
        yield "The scores are events a minute, so calibration is undefined."
