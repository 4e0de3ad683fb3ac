"""Check the contracts of adapters and baselines, by a short fit on simulated windows.

An *adapter* fits an encoder to a task, as a linear probe or LoRA does. A *baseline* is a classical
estimator that is scored beside the model. Both get a ``Fitting``, which holds the windows and runs
the training loop. The name of a check's function is the title that users see.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from omni_fm.authoring.candidate import (
    Candidate,
    ChecksByKind,
    new_folder,
    require,
    require_instance,
    simulated_shards,
)
from omni_fm.authoring.network_checks import (
    StandInEncoder,
    require_gradients,
    require_same_when_loaded,
)
from omni_fm.extension.batch import Batch
from omni_fm.extension.examples import Examples
from omni_fm.extension.fitting import Adapter, Baseline
from omni_fm.extension.networks import Classifier, Objective
from omni_fm.finetuning.fitting import RunFitting
from omni_fm.inference.embedding_cache import EmbeddingCache
from omni_fm.inference.examples import untransformed_examples
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import FinetuneTrain
from omni_fm.shards.shard_set import ShardSet

_BATCH_SIZE = 16


class _GradientCheckingFitting(RunFitting):
    """A ``Fitting`` that also requires a gradient for every trained parameter.

    A missing gradient is an error only in distributed training, so a fit in one process would not
    reveal it.
    """

    def optimise(
        self,
        objective: Objective,
        examples: Examples | None = None,
        others: Mapping[str, Examples] | None = None,
        validation: Examples | None = None,
    ) -> None:
        """Train as the adapter asks, and then check the gradients of one more batch."""
        require_instance(objective, Objective)
        super().optimise(objective, examples, others, validation)
        other_batches = {name: _make_batch(stream, {}) for name, stream in (others or {}).items()}
        objective.zero_grad()
        objective.train()
        loss = objective(_make_batch(examples or self.train, other_batches))
        loss.value.backward()
        require_gradients(objective)


def _make_batch(examples: Examples, others: dict[str, Batch]) -> Batch:
    """Make a batch of windows that are spread evenly over the examples."""
    positions = np.arange(_BATCH_SIZE) * len(examples) // _BATCH_SIZE
    signals, sfreq = examples.read(positions)
    return Batch(
        signals=torch.tensor(signals, dtype=torch.float32),
        sfreq=torch.tensor(sfreq, dtype=torch.float32),
        seeds=torch.arange(_BATCH_SIZE),
        targets=None if examples.targets is None else torch.tensor(examples.targets[positions]),
        others=others,
    )


def _make_fitting() -> tuple[RunFitting, Examples]:
    """Return a fitting that classifies windows by amplitude, and unlabelled test windows."""
    shards = ShardSet(simulated_shards())
    ranks = Ranks(rank=0, size=1, device=torch.device("cpu"))  # a single process
    out = new_folder()
    windows = untransformed_examples(shards, ranks)
    amplitudes = shards.read(slice(None)).std(axis=1)
    targets = (amplitudes > np.median(amplitudes)).astype(np.int64)
    # The index has one row for each window. Each of the three subjects gives one set of rows.
    train_rows, validation_rows, test_rows = shards.index.groupby("subject").indices.values()
    fitting = _GradientCheckingFitting(
        seed=0,
        classes=["small", "large"],
        balanced=True,
        tables=shards,
        train=windows.at(train_rows, targets[train_rows]),
        validation=windows.at(validation_rows, targets[validation_rows]),
        unlabelled=windows.at(train_rows[::2]),
        target=windows.at(test_rows),  # not labels, but the target domain of domain adaptation
        pretrained=None,
        settings=FinetuneTrain(steps=4, batch_size=16, warmup_steps=1, precision="fp32"),
        ranks=ranks,
        out=out,
        embeddings=EmbeddingCache(out / "embeddings", ranks),
    )
    return fitting, windows.at(test_rows)


def _build_classifier(adapter: Adapter) -> Classifier:
    """Build a classifier for two classes and single-channel windows, as fine-tuning would."""
    adapter.bridge([1], 1)  # says that all windows have one channel, also in the target domain
    classifier = adapter.build(StandInEncoder(), 2)
    require_instance(classifier, Classifier)
    return classifier


def _fits_a_network_that_is_loaded_as_it_was_saved(candidate: Candidate) -> None:
    adapter = candidate.build(Adapter)
    fitting, test_examples = _make_fitting()
    classifier = _build_classifier(adapter)
    batch = _make_batch(test_examples, {})
    before = {key: value.clone() for key, value in classifier.state_dict().items()}
    adapter.fit(classifier, fitting)
    logits = classifier.eval()(batch.signals, batch.sfreq)
    after = classifier.state_dict()
    require(
        logits.shape == (len(batch), 2) and logits.isfinite().all(),
        f"The adapter's classifier gives an output of shape {tuple(logits.shape)}. It should give "
        f"finite logits of shape ({len(batch)}, 2).",
    )
    require(
        any(key not in after or not torch.equal(before[key], after[key]) for key in before),
        "fit() changes no weight. It should fit the classifier that it is given, in place.",
    )
    new_classifier = _build_classifier(candidate.build(Adapter))
    require_same_when_loaded(classifier, new_classifier, batch.signals, batch.sfreq)


def _fit_baseline(candidate: Candidate) -> tuple[Any, Examples]:
    baseline = candidate.build(Baseline)
    fitting, test_examples = _make_fitting()
    baseline.fit(fitting)
    return baseline, test_examples


def _gives_probabilities(candidate: Candidate) -> None:
    baseline, test_examples = _fit_baseline(candidate)
    probabilities = np.asarray(baseline.predict_proba(test_examples))
    require(
        probabilities.shape == (len(test_examples), 2),
        f"predict_proba() gives the shape {probabilities.shape}. It should give (windows, "
        f"classes), which here is ({len(test_examples)}, 2).",
    )
    require(
        probabilities.min() >= 0 and np.allclose(probabilities.sum(axis=1), 1, atol=1e-4),
        "Each row of predict_proba() should be finite, not negative, and sum to 1.",
    )
    subset_probabilities = baseline.predict_proba(test_examples.select(np.arange(5)))
    require(
        np.allclose(subset_probabilities, probabilities[:5], atol=1e-5),
        "A window's probabilities depend on the other test windows. Learn every statistic in "
        "fit().",
    )


def _is_saved_as_text_that_names_no_subject(candidate: Candidate) -> None:
    baseline, test_examples = _fit_baseline(candidate)
    text = baseline.dumps()
    loaded = candidate.build(Baseline)
    require(isinstance(text, str), "dumps() should return text, such as JSON. Nothing is pickled.")
    require(
        not any(name in text for name in ShardSet(simulated_shards()).subjects["subject"]),
        "The text from dumps() names a subject, and is published with the model. Leave the names "
        "out.",
    )
    loaded.loads(text)
    require(
        np.allclose(
            loaded.predict_proba(test_examples), baseline.predict_proba(test_examples), atol=1e-5
        ),
        "After loads(dumps()), the baseline gives other probabilities. Save all that fit() has "
        "learnt.",
    )


CHECKS: ChecksByKind = {
    "adapter": [_fits_a_network_that_is_loaded_as_it_was_saved],
    "baseline": [_gives_probabilities, _is_saved_as_text_that_names_no_subject],
}
