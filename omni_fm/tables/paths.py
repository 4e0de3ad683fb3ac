"""Define the ``tables.*`` keys of a shard spec, which say where the user's tables are.

A *shard spec* holds the settings with which ``omni-fm shard`` cuts recordings into windows.
"""

from pydantic import Field

from omni_fm.extension.options import Options


class TablePaths(Options):
    """The paths of the user's tables, each a CSV, TSV or xlsx file.

    A relative path is looked for in the current folder, in the input, and beside the spec.
    Columns that have no special meaning are stored too, and a task can take labels from them.
    """

    subjects: str | None = Field(
        None,
        description="Path of a table with one row per subject. It needs the column subject, and "
        "may have split, person and any other columns.",
    )
    recordings: str | None = Field(
        None,
        description="Path of a table with one row per recording. It needs the column recording, "
        "and may have subject, split and any other columns.",
    )
    channels: str | None = Field(
        None,
        description="Path of a table with one row per channel. It needs the column channel, and "
        "may have subject or recording (to limit where a row applies), type, units and status "
        "(as in BIDS), and any other columns.",
    )
    events: str | None = Field(
        None,
        description="Path of a table with one row per event. It needs the column onset (in "
        "seconds), and recording if there are several; it may have duration or end (in seconds), "
        "label, channel and any other columns.",
    )
