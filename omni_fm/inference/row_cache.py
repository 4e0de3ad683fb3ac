"""Keep a result for each window of a shard set, so that no fold computes it a second time."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from omni_fm.ranks import Ranks
from omni_fm.storage import atomic, digest


class RowCache:
    """Results by row of the shard set's index. With a ``folder``, a resumed run finds them too."""

    def __init__(self, ranks: Ranks, folder: Path | None = None) -> None:
        self._ranks = ranks
        self._folder = folder
        self._chunks: list[tuple[np.ndarray, np.ndarray]] = []  # sorted rows, and their results
        names = sorted(path.name for path in folder.glob("[!.]*.npz")) if folder else []
        # The ranks share the work on missing rows, so each may use only the files that all see.
        for name in sorted(set(names).intersection(*ranks.gather(names))):
            with np.load(Path(folder or "", name), allow_pickle=False) as saved:
                self._chunks.append((saved["rows"], saved["results"]))

    def get(self, rows: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the results of these rows, calling ``compute`` on those that are not cached."""
        if not len(rows):
            return np.empty(0)
        cached = [chunk_rows for chunk_rows, _ in self._chunks]
        missing = np.setdiff1d(rows, np.concatenate(cached) if cached else [])
        if len(missing):
            self._add(missing, compute(missing))

        template = self._chunks[0][1]
        results = np.empty((len(rows), *template.shape[1:]), template.dtype)
        for chunk_rows, chunk_results in self._chunks:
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
