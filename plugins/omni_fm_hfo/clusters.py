"""Label HFO events by clustering their VAE latents, as in SS2LD (Zhang et al., 2025, section 2.3).

The paper's rule has two steps. First, k-means splits the events into two halves, and the half that
the VAE reconstructs worse is noise. Then k-means splits the other half into two clusters. The one
whose events are more often in resected channels is pathological, and the other is physiological.

An HFO is a high-frequency oscillation. Its latents are the few numbers by which a variational
autoencoder (VAE) describes it. A resected channel lies in tissue that the surgeon removed.

Departure from the paper: that rule assumes that the first split separates noise from HFOs. If there
is little noise, it separates two kinds of HFO instead, and the rule discards some or all of the
pathological ones. So both halves are split here, which gives four clusters. With ``rescue``, a
cluster is pathological if its resected fraction is in the top quarter of the range of those four
fractions. Where the paper's assumption holds, this chooses the same cluster.
"""

from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans

from omni_fm.extension import InputError

KINDS = ("noise", "physiological", "pathological")
NOISE, PHYSIOLOGICAL, PATHOLOGICAL = range(3)
N_CLUSTERS = 4

_MIN_DISTINCT_EVENTS = 40
_EVENTS_CHECKED_FOR_DISTINCTNESS = 10_000  # Checking all events would be slow.
# The rescue rule trusts a cluster's resected fraction only if it comes from this many events.
_MIN_EVENTS_WITH_KNOWN_RESECTION = 10


class Clustering(NamedTuple):
    """Four clusters of events. Clusters 0 and 1 are the first half, and 2 and 3 the second.

    Attributes
    ----------
    centres : ndarray, shape (3, 2, latents)
        The two centres of each split: of all events, of the first half, and of the second half.
    kinds : ndarray of int, shape (4,)
        The kind of each cluster, as an index into ``KINDS``.
    event_clusters : ndarray of int, shape (n_events,)
        The cluster of each event.
    resected_fractions : ndarray, shape (4,)
        The fraction of each cluster's events that are in resected channels, or NaN if unknown.
    rescued : bool
        Whether the pathological clusters differ from the choice of the paper's rule.
    """

    centres: np.ndarray
    kinds: np.ndarray
    event_clusters: np.ndarray
    resected_fractions: np.ndarray
    rescued: bool


def cluster_events(
    latents: np.ndarray, losses: np.ndarray, resected: np.ndarray, rescue: bool, seed: int
) -> Clustering:
    """Split events into four clusters, and call each noise, physiological or pathological.

    Parameters
    ----------
    latents : ndarray, shape (n_events, latents)
    losses : ndarray, shape (n_events,)
        The VAE's reconstruction loss of each event.
    resected : ndarray, shape (n_events,)
        1 if the event's channel was resected, 0 if it was kept, and NaN if that is unknown.
    rescue : bool
        Whether any of the four clusters may be pathological. If false, the paper's rule decides.
    seed : int
        The seed of k-means.

    Returns
    -------
    Clustering

    Raises
    ------
    InputError
        If too few events have distinct latents.
    """
    n_distinct = len(np.unique(latents[:_EVENTS_CHECKED_FOR_DISTINCTNESS], axis=0))
    if n_distinct < _MIN_DISTINCT_EVENTS:
        raise InputError(
            f"SS2LD has {len(latents):,} training events, and needs {_MIN_DISTINCT_EVENTS} that "
            "the VAE can tell apart. Add recordings or detectors, or pretrain for longer."
        )
    first_centres, event_halves = _split_in_two(latents, seed)
    centres = [first_centres]
    event_clusters = 2 * event_halves
    for half in range(2):
        half_centres, sides = _split_in_two(latents[event_halves == half], seed)
        centres.append(half_centres)
        event_clusters[event_halves == half] += sides

    resection_is_known = np.isfinite(resected)
    n_known = np.bincount(event_clusters[resection_is_known], minlength=N_CLUSTERS)
    n_resected = np.bincount(
        event_clusters[resection_is_known], resected[resection_is_known], minlength=N_CLUSTERS
    )
    fractions = n_resected / np.where(n_known > 0, n_known, np.nan)

    # The clean half is the one that the VAE reconstructs better.
    clean_half = int(losses[event_halves == 1].mean() < losses[event_halves == 0].mean())
    is_clean = np.arange(N_CLUSTERS) // 2 == clean_half
    paper_choice = _choose_by_paper_rule(fractions, is_clean)
    is_pathological = paper_choice
    if rescue:
        is_pathological = _choose_by_rescue_rule(fractions, n_known, fallback=paper_choice)

    kinds = np.where(is_clean, PHYSIOLOGICAL, NOISE)
    kinds[is_pathological] = PATHOLOGICAL
    rescued = bool((is_pathological != paper_choice).any())
    return Clustering(np.stack(centres), kinds, event_clusters, fractions, rescued)


def _choose_by_paper_rule(fractions: np.ndarray, is_clean: np.ndarray) -> np.ndarray:
    """Mark the clean cluster that has the highest resected fraction."""
    # An unknown fraction (-1) loses to any known one, and a noise cluster (-2) loses to both.
    scores = np.where(is_clean, np.nan_to_num(fractions, nan=-1), -2)
    return np.arange(N_CLUSTERS) == scores.argmax()


def _choose_by_rescue_rule(
    fractions: np.ndarray, n_known: np.ndarray, fallback: np.ndarray
) -> np.ndarray:
    """Mark the clusters whose resected fraction is in the top quarter of the fractions' range."""
    reliable = n_known >= _MIN_EVENTS_WITH_KNOWN_RESECTION
    if not reliable.any():
        return fallback
    fraction_range = np.ptp(fractions[reliable])
    if fraction_range == 0:
        return fallback
    return reliable & (fractions >= fractions[reliable].max() - fraction_range / 4)


def _split_in_two(latents: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two centres of k-means, and each event's side, 0 or 1."""
    # Identical events cannot be split. This happens when one outlier is a whole half.
    if not np.ptp(latents, axis=0).any():
        return latents[[0, 0]], np.zeros(len(latents), int)
    kmeans = KMeans(2, n_init=10, random_state=seed).fit(latents)
    return kmeans.cluster_centers_, kmeans.labels_.astype(int)
