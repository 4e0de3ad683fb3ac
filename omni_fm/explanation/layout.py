"""Map embeddings onto a plane, and test whether they cluster by the corpus that they are from."""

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

_COMPONENTS = 50


def _reduced(embeddings: np.ndarray, seed: int) -> np.ndarray:
    """Return the first principal components of the standardised embeddings."""
    # A little noise separates equal windows, which would make PCA and t-SNE divide by zero.
    noise = np.random.default_rng(seed).normal(0, 1e-4, embeddings.shape)
    with warnings.catch_warnings(action="ignore"):
        standard = scale(embeddings.astype(np.float64)) + noise
    return PCA(min(_COMPONENTS, *standard.shape), random_state=seed).fit_transform(standard)


def flat_map(embeddings: np.ndarray, seed: int) -> np.ndarray:
    """Return (windows, 2), by t-SNE of the standardised embeddings' first components."""
    perplexity = min(30.0, (len(embeddings) - 1) / 3)
    tsne = TSNE(perplexity=perplexity, init="random", random_state=seed)
    return np.asarray(tsne.fit_transform(_reduced(embeddings, seed)))


def corpus_test(
    embeddings: np.ndarray, corpora: pd.Series, people: pd.Series, permutations: int, seed: int
) -> dict[str, Any]:
    """Omni-iEEG's test (its Appendix F.1): do k-means clusters follow the corpora?

    The paper permutes the corpus labels over windows. But one person's windows are similar
    whatever the corpus, so a second p-value permutes them over people.
    """
    labels, names = pd.factorize(corpora)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        clusters = KMeans(len(names), n_init=10, random_state=seed).fit_predict(
            _reduced(embeddings, seed)
        )
    observed = homogeneity_score(labels, clusters)
    random = np.random.default_rng(seed)

    def p_value(units: np.ndarray) -> float:
        """``units`` numbers the group of windows that each window is permuted with."""
        unit_labels = labels[np.unique(units, return_index=True)[1]]
        null = (
            homogeneity_score(random.permutation(unit_labels)[units], clusters)
            for _ in range(permutations)
        )
        return (1 + sum(score >= observed - 1e-12 for score in null)) / (1 + permutations)

    corpus_and_person = np.stack([labels, pd.factorize(people)[0]])
    _, subjects = np.unique(corpus_and_person, axis=1, return_inverse=True)
    return {
        "corpora": len(names),
        "subjects": int(subjects.max()) + 1,
        "homogeneity": float(observed),
        "p_windows": float(p_value(np.arange(len(labels)))),
        "p_subjects": float(p_value(subjects.ravel())),
    }
