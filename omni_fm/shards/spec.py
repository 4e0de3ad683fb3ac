"""The keys of a shard spec. docs/shards.md explains each."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from omni_fm.extension.options import Choice
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.tables.paths import TablePaths


class ShardSpec(Preprocessing):
    source: Choice
    dataset: str | None = Field(None, min_length=1)
    tables: TablePaths = TablePaths()


def binding(spec: Mapping[str, Any]) -> dict[str, Any]:
    """Return what may not change between runs on one folder.

    The rest may, for as long as no stored window would change.
    """
    free = dict.fromkeys(("tables", "modality", "unit"))
    return {**spec, **free, "source": spec["source"]["name"]}
