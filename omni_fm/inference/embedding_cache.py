"""Keep a run's embeddings on disk, so that a frozen encoder sees each window only once.

``ShardExamples`` is a selection of stored windows, and its ``rows`` are the numbers that identify
them. ``Ranks`` stands for the processes of a distributed run.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from omni_fm.extension.augmentation_options import Augmentation
from omni_fm.extension.context import ContextClassifier
from omni_fm.extension.encoder import Encoder
from omni_fm.extension.networks import Classifier
from omni_fm.inference.context import stretch_probabilities
from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.row_cache import RowCache
from omni_fm.inference.transform import VALUES_PER_FORWARD_PASS
from omni_fm.models.network import needs_only_embeddings
from omni_fm.models.weights import weights_fingerprint
from omni_fm.ranks import Ranks
from omni_fm.storage import digest


class EmbeddingCache:
    """A cache of embeddings, which all folds of a run share.

    An embedding is looked up by a hash of the encoder's weights and by the window's row number.
    """

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._folder = folder
        self._ranks = ranks
        # Only the latest weights are cached in memory, with one cache for each augmentation.
        self._fingerprint: str | None = None
        self._caches: dict[str, RowCache] = {}

    def embeddings(
        self, encoder: Encoder, examples: ShardExamples, augmentation: Augmentation | None = None
    ) -> np.ndarray:
        """Return the embeddings, (n_windows, dim), and compute only those that are not cached."""
        if not len(examples):
            return np.empty((0, encoder.dim), np.float32)
        name = weights_fingerprint(encoder)
        if name != self._fingerprint:
            self._fingerprint, self._caches = name, {}
        if augmentation:
            name += f"-{digest(augmentation.model_dump(mode='json'))[:12]}"
        if name not in self._caches:
            self._caches[name] = RowCache(self._ranks, self._folder / name)
        return self._caches[name].get(
            examples.rows, lambda rows: examples.at(rows).embeddings(encoder, augmentation)
        )

    def probabilities(self, classifier: Classifier, examples: ShardExamples) -> np.ndarray:
        """Return the classifier's probabilities, (n_windows, n_classes).

        The cache is used if it belongs to this encoder, and the classifier needs nothing but
        embeddings. Otherwise the whole classifier runs on the windows.
        """
        if weights_fingerprint(classifier.encoder) != self._fingerprint:
            return examples.probabilities(classifier)
        if isinstance(classifier, ContextClassifier):
            windows, stretches = examples.in_context()
            states = self._on_embeddings(classifier, classifier.describe, windows).numpy()
            return stretch_probabilities(classifier, stretches, states, range(len(examples)))
        if not needs_only_embeddings(classifier):
            return examples.probabilities(classifier)
        logits = self._on_embeddings(classifier, classifier.classify, examples)
        return logits.softmax(dim=-1).numpy()

    def _on_embeddings(
        self, classifier: Classifier, method: Callable[[Tensor], Tensor], examples: ShardExamples
    ) -> Tensor:
        """Apply one of the classifier's methods to the windows' embeddings, in batches."""
        embeddings = torch.from_numpy(self.embeddings(classifier.encoder, examples))
        device = self._ranks.device
        classifier.to(device).eval()
        with torch.inference_mode():
            batches = embeddings.split(VALUES_PER_FORWARD_PASS // embeddings.shape[1])
            return torch.cat([method(batch.to(device)).cpu() for batch in batches])
