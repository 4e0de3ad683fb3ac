"""Define the keys of a shard spec: the settings that say how to read and preprocess recordings.

``omni-fm shard`` uses the spec to write a *shard set*, which is a folder of stored windows. Most
keys are inherited from ``Preprocessing``. docs/shards.md explains all of them. A ``Choice`` is the
name of a plugin together with its options.
"""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from omni_fm.extension.options import Choice
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.tables.paths import TablePaths


class ShardSpec(Preprocessing):
    """The settings of ``omni-fm shard``, and of the other commands that read recordings."""

    source: Choice = Field(
        description="The plugin that finds and reads the recordings: its name, with its options "
        "beside it. By default, bids for a BIDS dataset and files for anything else."
    )
    dataset: str | None = Field(
        None,
        min_length=1,
        description="The name of the corpus, which model cards show and which, with the subject, "
        "identifies a person. By default, the name that the source gives, or else the input "
        "folder's (its parent's, if the folder is named after the subject).",
    )
    tables: TablePaths = Field(
        TablePaths(),
        description="The paths of your own tables of subjects, recordings, channels and events.",
    )


def fixed_settings(spec: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that must stay the same in every run that writes to one shard set.

    The tables, the modality, the unit and the source's options are blanked out. They may change,
    as long as no stored window would change with them.
    """
    return {
        **spec,
        "tables": None,
        "modality": None,
        "unit": None,
        "source": spec["source"]["name"],
    }
