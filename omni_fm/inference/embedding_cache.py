"""Keep a run's embeddings on disk, so that a frozen encoder sees each window only once.

``ShardExamples`` is a selection of stored windows, and its ``rows`` are the numbers that identify
them. ``Ranks`` stands for the processes of a distributed run.
"""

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
    """A cache of embeddings, which all folds of a run share.

    An embedding is looked up by a hash of the encoder's weights and by the window's row number.
    """

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._folder = folder
        self._ranks = ranks
        # By hash of the weights. Only the latest entry is kept, to limit the memory.
        self._caches: dict[str, RowCache] = {}

    def embeddings(self, encoder: Encoder, examples: ShardExamples) -> np.ndarray:
        """Return the embeddings, (n_windows, dim), and compute only those that are not cached."""
        if not len(examples):
            return np.empty((0, encoder.dim), np.float32)
        fingerprint = weights_fingerprint(encoder)
        if fingerprint not in self._caches:
            self._caches = {fingerprint: RowCache(self._ranks, self._folder / fingerprint)}
        return self._caches[fingerprint].get(
            examples.rows, lambda rows: examples.at(rows).embeddings(encoder)
        )

    def probabilities(self, classifier: Classifier, examples: ShardExamples) -> np.ndarray:
        """Return the classifier's probabilities, (n_windows, n_classes).

        The cache is used if it belongs to this encoder, and the classifier needs nothing but
        embeddings. Otherwise the whole classifier runs on the windows.
        """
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
