"""What must hold for every adapter and every baseline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from omni_fm.authoring.candidate import (
    Candidate,
    Checks,
    new_folder,
    require,
    require_instance,
    simulated_shards,
)
from omni_fm.authoring.network_checks import StandIn, require_gradients, require_same_when_loaded
from omni_fm.extension.batch import Batch
from omni_fm.extension.fitting import Adapter, Baseline, Examples
from omni_fm.extension.networks import Classifier, Objective
from omni_fm.recipes.schemas import FinetuneTrain
from omni_fm.shards.shard_set import ShardSet
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.examples import as_sharded
from omni_fm.workflows.fitting import Embeddings, RunFitting


class _Fitting(RunFitting):
    """One process would train on with a parameter that has no gradient, and several would not."""

    def optimise(
        self,
        objective: Objective,
        examples: Examples | None = None,
        others: Mapping[str, Examples] | None = None,
    ) -> None:
        require_instance(objective, Objective)
        super().optimise(objective, examples, others)
        streams = {name: _batch(own, {}) for name, own in (others or {}).items()}
        objective.zero_grad()
        objective.train()(_batch(examples or self.train, streams)).value.backward()
        require_gradients(objective)


def _batch(examples: Examples, others: dict[str, Batch]) -> Batch:
    positions = np.arange(16) * len(examples) // 16
    signals, sfreq = (torch.tensor(own, dtype=torch.float32) for own in examples.read(positions))
    targets = None if examples.targets is None else torch.tensor(examples.targets[positions])
    return Batch(signals, sfreq, torch.arange(16), targets, others)


def _fitting() -> tuple[RunFitting, Examples]:
    """Tell large windows from small ones. The third subject's are returned too, without labels."""
    shards, ranks, out = (
        ShardSet(simulated_shards()),
        Ranks(0, 1, torch.device("cpu")),
        new_folder(),
    )
    windows, sizes = as_sharded(shards, ranks), shards.read(slice(None)).std(axis=1)
    targets = (sizes > np.median(sizes)).astype(np.int64)
    first, second, third = shards.index.groupby("subject").indices.values()
    fitting = _Fitting(
        seed=0,
        classes=["small", "large"],
        balanced=True,
        tables=shards,
        train=windows.at(first, targets[first]),
        validation=windows.at(second, targets[second]),
        unlabelled=windows.at(first[::2]),
        target=windows.at(third),
        pretrained=None,
        settings=FinetuneTrain(steps=4, batch_size=16, warmup_steps=1, precision="fp32"),
        ranks=ranks,
        out=out,
        embeddings=Embeddings(out / "embeddings", ranks),
    )
    return fitting, windows.at(third)


def _classifier(adapter: Adapter) -> Classifier:
    adapter.bridge([1], 1)
    classifier = adapter.build(StandIn(), 2)
    require_instance(classifier, Classifier)
    return classifier


def _fits_a_network_that_is_loaded_as_it_was_saved(candidate: Candidate) -> None:
    adapter, (fitting, test) = candidate.build(Adapter), _fitting()
    classifier, batch = _classifier(adapter), _batch(test, {})
    before = {key: value.clone() for key, value in classifier.state_dict().items()}
    adapter.fit(classifier, fitting)
    logits, after = classifier.eval()(batch.signals, batch.sfreq), classifier.state_dict()
    require(
        logits.shape == (len(batch), 2) and logits.isfinite().all(),
        f"Its classifier gives {tuple(logits.shape)}. It should give finite logits, (16, 2).",
    )
    require(
        any(key not in after or not torch.equal(own, after[key]) for key, own in before.items()),
        "fit changes no weight. It should fit the classifier that it is given, in place.",
    )
    again = _classifier(candidate.build(Adapter))
    require_same_when_loaded(classifier, again, batch.signals, batch.sfreq)


def _fitted(candidate: Candidate) -> tuple[Any, Examples]:
    baseline, (fitting, test) = candidate.build(Baseline), _fitting()
    baseline.fit(fitting)
    return baseline, test


def _gives_probabilities(candidate: Candidate) -> None:
    baseline, test = _fitted(candidate)
    found = np.asarray(baseline.predict_proba(test))
    require(
        found.shape == (len(test), 2),
        f"predict_proba gives {found.shape}. It should give (windows, classes), ({len(test)}, 2).",
    )
    require(
        found.min() >= 0 and np.allclose(found.sum(axis=1), 1, atol=1e-4),
        "Each row of predict_proba should be finite, not negative, and sum to 1.",
    )
    require(
        np.allclose(baseline.predict_proba(test.select(np.arange(5))), found[:5], atol=1e-5),
        "A window's probabilities depend on the other test windows. Learn every statistic in fit.",
    )


def _is_saved_as_text_that_names_no_subject(candidate: Candidate) -> None:
    baseline, test = _fitted(candidate)
    text, again = baseline.dumps(), candidate.build(Baseline)
    require(isinstance(text, str), "dumps should return text, such as JSON. Nothing is pickled.")
    require(
        not any(name in text for name in ShardSet(simulated_shards()).subjects["subject"]),
        "Its text names a subject, and is published with the model. Leave the names out.",
    )
    again.loads(text)
    require(
        np.allclose(again.predict_proba(test), baseline.predict_proba(test), atol=1e-5),
        "After loads(dumps()) it answers differently. Save all that fit has learnt.",
    )


CHECKS: Checks = {
    "adapter": [_fits_a_network_that_is_loaded_as_it_was_saved],
    "baseline": [_gives_probabilities, _is_saved_as_text_that_names_no_subject],
}
