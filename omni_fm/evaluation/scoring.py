"""Scores the model's answers beside the baselines' and the best constant one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation import events, metrics, resampling, thresholds
from omni_fm.evaluation.answers import CONSTANT, MODEL, Answers
from omni_fm.evaluation.labelling import SUBJECT, Labelled
from omni_fm.evaluation.metrics import Draws
from omni_fm.extension.errors import listing

FEW_SUBJECTS = 5
SUBJECT_AUC = "subject_auc"
# The names of the metrics that are no task's own.
COMMON = [
    *metrics.plain(np.arange(2), np.eye(2), np.arange(2)),
    *events.score(np.ones((1, len(events.COUNTS))), np.ones((1, 1))),
    SUBJECT_AUC,
]


@dataclass(frozen=True)
class Scored:
    """``resamples`` has each contender's metrics: on the test set, then on each resample."""

    results: dict[str, Any]
    predictions: pd.DataFrame
    resamples: pd.DataFrame


def score(labelled: Labelled, answers: Answers, by_subject: bool = False) -> Scored:
    """``by_subject`` makes the mean of the subjects' AUCs the headline, if one has an AUC."""
    judge, table = _Judge(labelled, answers, by_subject), answers.items[MODEL]
    draws = {
        name: judge.draws(own, answers.events.get(name)) for name, own in answers.items.items()
    }
    draws = {MODEL: draws.pop(MODEL), CONSTANT: judge.best_constant(), **draws}
    values = {name: metrics.first(own) for name, own in draws.items()}
    targets, scores, predicted = judge.arrays(table)
    counts = np.bincount(targets, minlength=len(labelled.classes))
    results = {
        "classes": labelled.classes,
        "positive": labelled.classes[1] if len(labelled.classes) == 2 else None,
        "unit": labelled.task.unit.name,
        "headline": labelled.task.headline
        if values[MODEL].get(SUBJECT_AUC) is None
        else SUBJECT_AUC,
        "class_counts": dict(zip(labelled.classes, counts.tolist(), strict=True)),
        "people": judge.people,
        "metrics": values.pop(MODEL),
        "baselines": values,
        "intervals": {name: judge.intervals(own) for name, own in draws.items()},
        "leads": {
            name: judge.intervals(
                {key: draws[MODEL][key] - own for key, own in draws[name].items()}, lead=True
            )
            for name in values
        },
        "test_threshold": judge.at_test_threshold() if labelled.task.shows_test_threshold else None,
        "confusion": metrics.confusion(targets, predicted, len(labelled.classes)),
        "calibration": None,
        "by_subject": judge.by_subject(),
    }
    if "rate" not in table and len(targets):
        given = {name: judge.arrays(own)[1] for name, own in answers.items.items()}
        given[CONSTANT] = np.broadcast_to(counts / counts.sum(), scores.shape)
        results["calibration"] = {name: metrics.calibration(targets, given[name]) for name in draws}
    unscored = labelled.cohort.unscored(labelled.recordings_of(answers.windows["row"].to_numpy()))
    results |= {"verdicts": _verdicts(results), "notes": unscored + _gaps(results) + judge.reasons}
    resamples = [pd.DataFrame(own).assign(contender=name) for name, own in draws.items()]
    # Items without a label matter only to a task's own metrics.
    predictions = table if judge.summary(table) is not None else table[table["label"].notna()]
    return Scored(results, predictions, pd.concat(resamples, ignore_index=True))


class _Judge:
    """Scores tables of answers on the same resamples of the people."""

    def __init__(self, labelled: Labelled, answers: Answers, by_subject: bool) -> None:
        self._by_subject = by_subject
        self.labelled, self.answers, self.table = labelled, answers, answers.items[MODEL]
        cohort = labelled.cohort
        everyone = cohort.recordings[SUBJECT].join(cohort.who[["name", "person"]])
        tested = self.table[SUBJECT].drop_duplicates().merge(everyone.drop_duplicates(SUBJECT))
        self.subjects = tested.sort_values(SUBJECT).set_index(SUBJECT)
        numbers, people = pd.factorize(self.subjects["person"])
        self.people = len(people)
        self.weights = resampling.subject_weights(self.people)[:, numbers]
        self.known = self.table["label"].notna().to_numpy()
        self.whose = self._positions(self.table)[self.known]
        self.reasons: list[str] = []

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        return self.subjects.index.get_indexer(pd.MultiIndex.from_frame(table[SUBJECT]))

    def arrays(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the labelled items' targets, scores and answers."""
        table, classes = table[self.known], pd.Index(self.labelled.classes)
        scores = table[["rate"] * 2 if "rate" in table else "p_" + classes].to_numpy()
        return classes.get_indexer(table["label"]), scores, classes.get_indexer(table["predicted"])

    def summary(self, table: pd.DataFrame) -> pd.DataFrame | None:
        return self.labelled.task.summarise(table, self.labelled.cohort.tables)

    def draws(self, table: pd.DataFrame, counts: pd.DataFrame | None) -> Draws:
        draws = metrics.score(*self.arrays(table), self.whose, self.weights)
        if self._by_subject:
            draws = {SUBJECT_AUC: self._mean_auc(table)} | draws
        if counts is not None:
            weights = self.weights[:, self._positions(counts)]
            draws |= events.score(counts[events.COUNTS].to_numpy(float), weights)
        if (summary := self.summary(table)) is not None:
            rows, times = np.arange(len(summary)), self.weights[:, self._positions(summary)]
            task = self.labelled.task
            own = [task.metrics(summary.take(rows.repeat(n))) for n in times.astype(int)]
            for name, value in own[0].items():
                draws[name] = np.array(
                    [np.nan if isinstance(o[name], str) else o[name] for o in own]
                )
                if isinstance(value, str) and table is self.table:
                    self.reasons.append(f"{name} is undefined: {value}")
        return draws

    def _mean_auc(self, table: pd.DataFrame) -> np.ndarray:
        arrays, areas = self.arrays(table), np.full(len(self.subjects), np.nan)
        for position, rows in pd.Series(self.whose).groupby(self.whose).indices.items():
            areas[position] = metrics.plain(*(values[rows] for values in arrays))["auc"]
        return metrics.ratio(self.weights @ np.nan_to_num(areas), self.weights @ np.isfinite(areas))

    def best_constant(self) -> Draws:
        """For each metric, the best that always giving one answer reaches on this test set."""
        classes, always = self.labelled.classes, self.answers.events.get(CONSTANT)
        seizures, candidates = self.labelled.labels.seizures, []
        for number, name in enumerate(classes):
            scores = {f"p_{other}": float(other == name) for other in classes}
            stated = {"rate": float(number)} if "rate" in self.table else scores
            counts = always
            if always is not None and seizures and name not in seizures.classes:
                counts = always.assign(detected=0, false_alarms=0)
            candidates.append(self.draws(self.table.assign(predicted=name, **stated), counts))

        def best(metric: str) -> np.ndarray:
            sign = -1 if metric.startswith(events.LOWER_IS_BETTER) else 1
            found = (own[metric] for own in candidates)
            return max(found, key=lambda draws: np.nan_to_num(sign * draws[0], nan=-np.inf))

        return {metric: best(metric) for metric in candidates[0]}

    def intervals(self, draws: Draws, lead: bool = False) -> dict[str, list[float] | None]:
        return {
            name: resampling.interval(own, self.people, name, lead) for name, own in draws.items()
        }

    def at_test_threshold(self) -> dict[str, Any] | None:
        targets, scores, _ = self.arrays(self.table)
        threshold = thresholds.choose(targets, scores[:, 1], "youden")
        if threshold is None:
            return None
        predicted = thresholds.decide(scores, threshold)
        return {
            "warning": "It is chosen on the test set itself, which flatters these scores.",
            "threshold": threshold,
            "metrics": metrics.plain(targets, scores, predicted),
        }

    def by_subject(self) -> list[dict[str, Any]]:
        classes, arrays = self.labelled.classes, self.arrays(self.table)
        members = pd.Series(self.whose).groupby(self.whose).indices
        further = pd.DataFrame(index=self.subjects.index)
        if (counts := self.answers.events.get(MODEL)) is not None:
            further = further.join(counts.groupby(SUBJECT).sum())
        if (summary := self.summary(self.table)) is not None:
            further = further.join(summary.set_index(SUBJECT))
        further = further.astype(object).where(further.notna(), None).to_dict("index")
        found = []
        for position, (key, name) in enumerate(self.subjects["name"].items()):
            rows = members.get(position, np.empty(0, int))
            targets, scores, predicted = (values[rows] for values in arrays)
            counted = np.bincount(targets, minlength=len(classes)).tolist()
            present = {c: n for c, n in zip(classes, counted, strict=True) if n}
            lack = f"only the class {listing(present)}" if present else "no label"
            found.append(
                {
                    "subject": name,
                    "class_counts": dict(zip(classes, counted, strict=True)),
                    "metrics": metrics.plain(targets, scores, predicted) | further[key],
                    "undefined_because": lack if len(present) < 2 else None,
                }
            )
        return found


def _verdicts(results: dict[str, Any]) -> list[str]:
    headline, notes = results["headline"], []
    own = results["metrics"][headline]
    for name, scores in results["baselines"].items():
        rival = "the best constant answer" if name == CONSTANT else name
        if own is None or scores[headline] is None:
            continue
        if own <= scores[headline]:
            notes.append(f"On {headline}, the model does not beat {rival}.")
        elif (lead := results["leads"][name][headline]) and (
            lead[0] <= 0 or results["people"] < FEW_SUBJECTS
        ):
            notes.append(f"On {headline}, the model's lead over {rival} may be chance.")
    return notes


def _gaps(results: dict[str, Any]) -> list[str]:
    """Say what the test set cannot show."""
    counts, people, notes = results["class_counts"], results["people"], []
    absent = [name for name, count in counts.items() if not count]
    if len(absent) == len(counts) - 1:
        only = max(counts, key=counts.get)
        notes.append(
            f"The test set has only the class {only}, so scores that need two are undefined."
        )
    elif absent:
        notes.append(
            f"The test set lacks the class(es) {listing(absent)}, which the scores cannot judge."
        )
    lacking = sum(bool(own["undefined_because"]) for own in results["by_subject"])
    if lacking and results["headline"] == SUBJECT_AUC:
        notes.append(
            f"{lacking:,} test subject(s) have only one class, and count in every score but "
            f"{SUBJECT_AUC}. If no one has searched their recordings, give those annotated=false "
            "in tables.recordings."
        )
    if people == 1:
        notes.append("There is one test subject, so no interval from resampling subjects.")
    elif people < FEW_SUBJECTS:
        notes.append(f"With {people} test subjects, the intervals are rough.")
    if results["positive"] and not any(row[1] for row in results["confusion"]):
        notes.append(
            f"The model never answers {results['positive']}, so its precision is undefined."
        )
    if (always := results["baselines"][CONSTANT].get("event_f1") or 0) > 0.5:
        notes.append(
            f"An alarm that is always on has an event_f1 of {always:.2f} here, so the scores by "
            "event say little. They need long stretches without a seizure."
        )
    if results["calibration"] is None and any(counts.values()):
        notes.append("The scores are events a minute, so calibration is undefined.")
    return notes
