"""Keep a run's embeddings on disk, so that a frozen encoder sees each window only once."""

from pathlib import Path

import numpy as np
import torch

from omni_fm.extension.encoder import Encoder
from omni_fm.extension.networks import Classifier
from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.row_cache import RowCache
from omni_fm.inference.transform import VALUES_PER_FORWARD_PASS
from omni_fm.models.network import needs_only_embeddings
from omni_fm.models.weights import weights_fingerprint
from omni_fm.ranks import Ranks


class EmbeddingCache:
    """Embeddings by the encoder's weights and the window's row. All folds of a run share it."""

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._folder = folder
        self._ranks = ranks
        self._caches: dict[str, RowCache] = {}  # of the latest weights only, to bound the memory

    def embeddings(self, encoder: Encoder, examples: ShardExamples) -> np.ndarray:
        """Return (n_windows, dim)."""
        if not len(examples):
            return np.empty((0, encoder.dim), np.float32)
        weights = weights_fingerprint(encoder)
        if weights not in self._caches:
            self._caches = {weights: RowCache(self._ranks, self._folder / weights)}
        return self._caches[weights].get(
            examples.rows, lambda rows: examples.at(rows).embeddings(encoder)
        )

    def probabilities(self, classifier: Classifier, examples: ShardExamples) -> np.ndarray:
        """Return (n_windows, n_classes). The encoder is skipped if its embeddings are cached."""
        if not (
            needs_only_embeddings(classifier)
            and weights_fingerprint(classifier.encoder) in self._caches
        ):
            return examples.probabilities(classifier)
        embeddings = torch.from_numpy(self.embeddings(classifier.encoder, examples))
        device = self._ranks.device
        classifier.to(device).eval()
        with torch.inference_mode():
            batches = embeddings.split(VALUES_PER_FORWARD_PASS // embeddings.shape[1])
            logits = [classifier.classify(batch.to(device)).cpu() for batch in batches]
            return torch.cat(logits).softmax(dim=-1).numpy()
