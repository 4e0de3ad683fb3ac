"""A bounded store on the local disk for blocks of remote shards. Ranks and runs share it."""

import os
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from omni_fm.processes import positive_setting

_LEFT_AFTER_EVICTION = 0.8


class BlockCache:
    """A block that does not fit, or cannot be written, is simply fetched again next time."""

    def __init__(self) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        self.folder = Path(os.environ.get("OMNI_FM_CACHE") or Path(home, "omni-fm")) / "blocks"
        self.limit = positive_setting("OMNI_FM_CACHE_GB", 20) * 1e9

    def get(self, key: str) -> bytes | None:
        path = self.folder / f"{key}.block"
        try:
            os.utime(path)
            return path.read_bytes()
        except OSError:
            return None

    def put(self, key: str, content: bytes) -> None:
        if len(content) > self.limit:
            return
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            with FileLock(self.folder / "lock"):
                counter = self.folder / "bytes"
                counted = counter.read_text() if counter.exists() else ""
                total = int(counted) + len(content) if counted.isdigit() else None
                if total is None or total > self.limit:
                    total = self._evict(self.limit * _LEFT_AFTER_EVICTION - len(content))
                    total += len(content)
                counter.write_text(str(total))
                (self.folder / "arriving").write_bytes(content)
                os.replace(self.folder / "arriving", self.folder / f"{key}.block")

    def _evict(self, room: float) -> int:
        """Delete the blocks that were used longest ago, and return the size of the rest."""
        blocks = [(path.stat(), path) for path in self.folder.glob("*.block")]
        total = sum(stat.st_size for stat, _ in blocks)
        for stat, path in sorted(blocks, key=lambda block: block[0].st_mtime_ns):
            if total <= room:
                break
            path.unlink()
            total -= stat.st_size
        return total
