"""Cache the blocks of remote shard sets on the local disk.

A *shard set* is a folder of tar files that hold windows. A *block* is a run of up to 64 windows,
and is the unit in which those files are downloaded. All processes share one cache. The environment
variable ``OMNI_FM_CACHE`` sets its folder, and ``OMNI_FM_CACHE_GB`` its size.
"""

import os
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from omni_fm.processes import positive_number_from_environment

_DEFAULT_GIGABYTES = 20
# Evicting lists the whole folder, so it frees more room than one block needs.
_SHARE_FULL_AFTER_EVICTION = 0.8


class BlockCache:
    """A cache of limited size that evicts the least recently used blocks.

    ``get`` and ``put`` raise no disk errors. A block that does not fit, or cannot be written, is
    downloaded again next time.
    """

    def __init__(self) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        self.folder = Path(os.environ.get("OMNI_FM_CACHE") or Path(home, "omni-fm")) / "blocks"
        self.max_bytes = (
            positive_number_from_environment("OMNI_FM_CACHE_GB", _DEFAULT_GIGABYTES) * 1e9
        )

    def get(self, key: str) -> bytes | None:
        """Return a block's bytes, or None if it is not cached."""
        path = self.folder / f"{key}.block"
        try:
            os.utime(path)  # eviction takes the modification time as the time of last use
            return path.read_bytes()
        except OSError:
            return None

    def put(self, key: str, content: bytes) -> None:
        """Store a block's bytes, and evict other blocks if the cache is full."""
        if len(content) > self.max_bytes:
            return
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            with FileLock(self.folder / "lock"):
                # This file keeps the cache's total size, so that the folder need not be listed.
                size_file = self.folder / "bytes"
                size_text = size_file.read_text() if size_file.exists() else ""
                if size_text.isdigit() and int(size_text) + len(content) <= self.max_bytes:
                    cached_bytes = int(size_text)
                else:
                    target_bytes = self.max_bytes * _SHARE_FULL_AFTER_EVICTION - len(content)
                    cached_bytes = self._evict_down_to(target_bytes)
                size_file.write_text(str(cached_bytes + len(content)))
                temporary = self.folder / "arriving"
                temporary.write_bytes(content)
                os.replace(temporary, self.folder / f"{key}.block")

    def _evict_down_to(self, target_bytes: float) -> int:
        """Delete the least recently used blocks, and return the size of the rest."""
        blocks = [(path.stat(), path) for path in self.folder.glob("*.block")]
        total = sum(stat.st_size for stat, _ in blocks)
        for stat, path in sorted(blocks, key=lambda block: block[0].st_mtime_ns):
            if total <= target_bytes:
                break
            path.unlink()
            total -= stat.st_size
        return total
