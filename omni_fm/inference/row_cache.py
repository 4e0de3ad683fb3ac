"""Cache a result for each window, so that the folds of a run do not compute it again.

A window is known by its *row*: its row number in the table of all stored windows. A *rank* is one
process of a distributed run.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from omni_fm.ranks import Ranks
from omni_fm.storage import atomic, digest


class RowCache:
    """A cache of one array for each row.

    With a ``folder``, the results are also saved there, so that a resumed run can use them.
    """

    def __init__(self, ranks: Ranks, folder: Path | None = None) -> None:
        self._ranks = ranks
        self._folder = folder
        # Each chunk holds the sorted rows of one computation, and their results.
        self._chunks: list[tuple[np.ndarray, np.ndarray]] = []
        # The pattern skips hidden files, which are still being written.
        names = sorted(path.name for path in folder.glob("[!.]*.npz")) if folder else []
        # The ranks compute missing rows together, so they must agree on which rows are missing.
        # Therefore load only the files that every rank can see.
        for name in sorted(set(names).intersection(*ranks.gather(names))):
            with np.load(Path(folder or "", name), allow_pickle=False) as saved:
                self._chunks.append((saved["rows"], saved["results"]))

    def get(self, rows: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the results of these rows, calling ``compute`` on those that are not cached."""
        if not len(rows):
            return np.empty(0)
        cached_rows = [chunk_rows for chunk_rows, _ in self._chunks]
        missing_rows = np.setdiff1d(rows, np.concatenate(cached_rows) if cached_rows else [])
        if len(missing_rows):
            self._add(missing_rows, compute(missing_rows))

        template = self._chunks[0][1]
        results = np.empty((len(rows), *template.shape[1:]), template.dtype)
        for chunk_rows, chunk_results in self._chunks:
            # Find where each row would be in this chunk, and then check whether it is there.
            positions = np.searchsorted(chunk_rows, rows).clip(max=len(chunk_rows) - 1)
            in_chunk = chunk_rows[positions] == rows
            results[in_chunk] = chunk_results[positions[in_chunk]]
        return results

    def _add(self, rows: np.ndarray, results: np.ndarray) -> None:
        self._chunks.append((rows, results))
        if self._folder and self._ranks.is_first:
            path = self._folder / f"{digest([int(rows[0]), len(rows)])}.npz"
            with atomic(path) as temporary, temporary.open("wb") as file:
                np.savez(file, rows=rows, results=results)
