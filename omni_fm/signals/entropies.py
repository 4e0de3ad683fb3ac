"""Compute approximate entropy and sample entropy, of order 2 and with a tolerance of 0.2 SD.

A *template* is a run of two or three consecutive samples. Two templates *match* if each sample of
one is within the tolerance of the corresponding sample of the other. Both entropies compare the
number of matches among templates of two samples with the number among templates of three.

Comparing all pairs one by one would be slow, so this module works with sets of samples. A set is
stored as bits in 64-bit words, and one AND then compares 64 pairs. The sets are cheap to build:
when the samples are sorted by value, those within the tolerance of one sample are consecutive.
So their set is the difference of two *prefix sets*, each of which holds the k smallest samples.

For example, take the signal [5, 1, 9, 2] and a tolerance of 1. In order of value, its samples are
those at the times 1, 3, 0 and 2. So the prefix sets are {}, {1}, {1, 3}, {1, 3, 0} and
{1, 3, 0, 2}. The value 5 is near only itself: prefix set 3 without prefix set 2, which is {0}. The
value 2 is near the two smallest values: prefix set 2 without prefix set 0, which is {1, 3}.
"""

import math

import numpy as np

_TOLERANCE_SD = 0.2
_WORD_BITS = 64
_MAX_WORDS = 64  # per set; a longer signal is compared in several passes
_WORDS_PER_BATCH = 2**16  # few enough to stay in the CPU's cache


def entropies(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the approximate entropy and the sample entropy of each signal.

    Where no templates match, one pair is counted, which keeps the sample entropy finite.

    Parameters
    ----------
    signals : ndarray, shape (..., n_times)

    Returns
    -------
    approximate_entropy, sample_entropy : ndarray, shape (...)
        Both are 0 for signals of fewer than 4 samples.
    """
    n_times = signals.shape[-1]
    rows = signals.reshape(-1, n_times)
    approximate_entropy = np.zeros(len(rows))
    sample_entropy = np.zeros(len(rows))
    if n_times > 3:
        n_words = min(math.ceil(n_times / _WORD_BITS), _MAX_WORDS)
        batch_size = max(1, _WORDS_PER_BATCH // (n_times * n_words))
        for start in range(0, len(rows), batch_size):
            batch = slice(start, start + batch_size)
            matches_2, matches_3 = _count_matches(rows[batch].astype(np.float64), n_words)
            approximate_entropy[batch] = _mean_log_share(matches_2) - _mean_log_share(matches_3)
            sample_entropy[batch] = _sample_entropy(matches_2, matches_3)
    shape = signals.shape[:-1]
    return approximate_entropy.reshape(shape), sample_entropy.reshape(shape)


def _mean_log_share(matches: np.ndarray) -> np.ndarray:
    n_templates = matches.shape[1]
    return np.log(matches / n_templates).mean(axis=1)


def _sample_entropy(matches_2: np.ndarray, matches_3: np.ndarray) -> np.ndarray:
    # Sample entropy does not count a template's match with itself. Nor does it count the last
    # template of two samples, which has no third sample. Each pair appears twice in these sums.
    total_2 = (matches_2 - 1).sum(axis=1) - 2 * (matches_2[:, -1] - 1)
    total_3 = (matches_3 - 1).sum(axis=1)
    return np.log(np.maximum(total_2, 2) / np.maximum(total_3, 2))


def _count_matches(rows: np.ndarray, n_words: int) -> tuple[np.ndarray, np.ndarray]:
    """Count the matches of each template of two samples and of three, itself included."""
    n_rows, n_times = rows.shape
    row_index = np.arange(n_rows)[:, None]
    order = rows.argsort(axis=1)
    ranks = order.argsort(axis=1)
    sorted_rows = np.take_along_axis(rows, order, axis=1)
    tolerances = _TOLERANCE_SD * rows.std(axis=1)

    # For each sample, the range of ranks of the samples that are within the tolerance of it.
    rank_start = np.empty_like(ranks)
    rank_stop = np.empty_like(ranks)
    for row, (values, tolerance) in enumerate(zip(sorted_rows, tolerances, strict=True)):
        rank_start[row] = np.searchsorted(values, values - tolerance, "left")[ranks[row]]
        rank_stop[row] = np.searchsorted(values, values + tolerance, "right")[ranks[row]]

    matches_2 = np.zeros((n_rows, n_times - 1), int)
    matches_3 = np.zeros((n_rows, n_times - 2), int)
    # Bit b of word w stands for the sample b * n_words + w. So the same bit of the next word is
    # the next sample. Two extra words hold the two samples that follow those of the last word.
    word, bit = np.indices((n_words + 2, _WORD_BITS)).reshape(2, -1)
    for first_sample in range(0, n_times, _WORD_BITS * n_words):
        sample_of_bit = first_sample + bit * n_words + word
        exists = sample_of_bit < n_times
        bit_values = 1 << bit[exists].astype(np.uint64)
        # At first, prefixes[row, k] holds only the k-th smallest sample. Each sample has a
        # different bit, so adding sets never carries, and gives their union. After the cumulative
        # sum, prefixes[row, k] is therefore the set of the k smallest samples. In the same way,
        # subtracting a subset removes its samples.
        prefixes = np.zeros((n_rows, n_times + 1, n_words + 2), np.uint64)
        prefixes[row_index, ranks[:, sample_of_bit[exists]] + 1, word[exists]] = bit_values
        np.cumsum(prefixes, axis=1, out=prefixes)
        # near[row, i] is the set of the samples that are within the tolerance of sample i.
        near = prefixes[row_index, rank_stop] - prefixes[row_index, rank_start]
        # Template j matches template i if sample j is near i, and sample j + 1 is near i + 1.
        matching_2 = near[:, :-1, :-2] & near[:, 1:, 1:-1]
        matches_2 += _count_bits(matching_2)
        matches_3 += _count_bits(matching_2[:, :-1] & near[:, 2:, 2:])
    return matches_2, matches_3


def _count_bits(sets: np.ndarray) -> np.ndarray:
    return np.bitwise_count(sets).sum(axis=2, dtype=np.uint16)
