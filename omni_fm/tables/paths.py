"""The key ``tables`` of a shard spec: where a user's tables are."""

from omni_fm.extension.options import Options


class TablePaths(Options):
    subjects: str | None = None
    recordings: str | None = None
    channels: str | None = None
    events: str | None = None
