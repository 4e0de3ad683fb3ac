"""The keys of a shard spec. docs/shards.md explains each."""

from pydantic import Field

from omni_fm.extension.options import Choice, Options
from omni_fm.signals.preprocessing import Preprocessing


class TablePaths(Options):
    subjects: str | None = None
    recordings: str | None = None
    channels: str | None = None
    events: str | None = None


class ShardSpec(Preprocessing):
    source: Choice
    dataset: str | None = Field(None, min_length=1)
    tables: TablePaths = TablePaths()


# These may change between runs on one folder, for as long as no stored window would change.
FREE_KEYS = ("tables", "modality", "unit")
