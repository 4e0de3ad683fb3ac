"""Map embeddings onto a plane, and test whether they cluster by the corpus that they are from.

Clusters that follow the corpora suggest that a model encodes where a signal was recorded.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.manifold import TSNE
from sklearn.metrics import homogeneity_score
from sklearn.preprocessing import scale

_COMPONENTS = 50  # the principal components that are kept for t-SNE and k-means


def _reduced(embeddings: np.ndarray, seed: int) -> np.ndarray:
    """Return the first principal components of the standardised embeddings."""
    # A little noise separates equal windows, which would make PCA and t-SNE divide by zero.
    noise = np.random.default_rng(seed).normal(0, 1e-4, embeddings.shape)
    # `scale` warns about rounding errors in dimensions that are almost constant. The warning is
    # hidden, because the user cannot act on it.
    with warnings.catch_warnings(action="ignore"):
        standard = scale(embeddings.astype(np.float64)) + noise
    return PCA(min(_COMPONENTS, *standard.shape), random_state=seed).fit_transform(standard)


def tsne_map(embeddings: np.ndarray, seed: int) -> np.ndarray:
    """Map embeddings, (n_windows, dim), to points, (n_windows, 2), by PCA and then t-SNE."""
    perplexity = min(30.0, (len(embeddings) - 1) / 3)  # must be below the number of windows
    tsne = TSNE(perplexity=perplexity, init="random", random_state=seed)
    return np.asarray(tsne.fit_transform(_reduced(embeddings, seed)))


def corpus_test(
    embeddings: np.ndarray, corpora: pd.Series, people: pd.Series, permutations: int, seed: int
) -> dict[str, Any]:
    """Test whether k-means clusters follow the corpora, as Omni-iEEG does (its Appendix F.1).

    The paper permutes the corpus labels over windows. But one person's windows are similar
    whatever the corpus, so a second p-value permutes the labels over subjects. A *subject* here is
    one person within one corpus.

    ``embeddings`` is (n_windows, dim), and ``corpora`` and ``people`` have one name for each
    window. The result has the numbers of ``corpora`` and ``subjects``, the clusters'
    ``homogeneity`` (1 if no cluster mixes corpora), and ``p_windows`` and ``p_subjects``.
    """
    labels, names = pd.factorize(corpora)
    # k-means warns if it finds fewer distinct clusters than it was asked for. The test is valid for
    # any clustering, so the warning is hidden.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        clusters = KMeans(len(names), n_init=10, random_state=seed).fit_predict(
            _reduced(embeddings, seed)
        )
    observed = homogeneity_score(labels, clusters)
    random = np.random.default_rng(seed)

    def p_value(group_of_window: np.ndarray) -> float:
        """Permute the corpus labels between groups of windows, which are numbered from 0."""
        _, first_window_of_group = np.unique(group_of_window, return_index=True)
        group_labels = labels[first_window_of_group]
        null_scores = (
            homogeneity_score(random.permutation(group_labels)[group_of_window], clusters)
            for _ in range(permutations)
        )
        n_as_high = sum(score >= observed - 1e-12 for score in null_scores)  # allows for rounding
        return (1 + n_as_high) / (1 + permutations)

    corpus_and_person = np.stack([labels, pd.factorize(people)[0]])
    _, subject_of_window = np.unique(corpus_and_person, axis=1, return_inverse=True)
    return {
        "corpora": len(names),
        "subjects": int(subject_of_window.max()) + 1,
        "homogeneity": float(observed),
        "p_windows": float(p_value(np.arange(len(labels)))),
        "p_subjects": float(p_value(subject_of_window.ravel())),
    }
