"""Run ``omni-fm shard``: cut recordings into windows, and store them as a shard set."""

from pathlib import Path
from typing import Any

from omni_fm.extension.recordings import Modality
from omni_fm.processes import require_workers
from omni_fm.recipes.layers import Overrides
from omni_fm.shards.inputs import open_inputs
from omni_fm.shards.summary import log_outcome_warnings, summarise
from omni_fm.shards.writer import preview_shard_set, write_shard_set
from omni_fm.storage import StrPath


def shard(
    input: StrPath,
    out: StrPath,
    *,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
    workers: int | None = None,
    dry_run: bool = False,
) -> dict[str, Any]:
    """Cut a recording, or a folder of recordings, into windows and store them as a shard set.

    A shard set is the folder that pretraining and fine-tuning read. It holds the preprocessed
    windows, and tables of the subjects, recordings, channels and events.

    A second call with the same ``out`` resumes an interrupted run, adds new recordings, and
    updates the tables. A recording that cannot be used is skipped, and the result says why.

    Parameters
    ----------
    input : path-like
        A recording, a folder of recordings, or a BIDS dataset.
    out : path-like
        The folder of the shard set.
    spec : path-like, optional
        The settings for reading and preprocessing: the name of a shipped spec, such as
        ``"chbmit"``, or a YAML file.
    modality : {"scalp", "ieeg"}, optional
        The modality of the recordings, if it cannot be told from their files. If the corpus states
        each recording's modality, only the recordings of this modality are used.
    overrides : mapping or sequence of str
        Keys of the spec, as ``{"window": 4}`` or ``["window=4"]``.
    workers : int, optional
        The number of processes. By default, one for a small input, and else one for each core.
        The files that are written do not depend on this number.
    dry_run : bool
        If true, report what would be written, and write nothing. The counts then include the
        windows that a real run would drop.

    Returns
    -------
    dict
        A summary, with these keys:

        - ``path``: the folder of the shard set.
        - ``windows``: the number of windows.
        - ``dropped``: the number of windows that were dropped as ``missing``, ``saturated`` or
          ``flat``, for each of those faults that occurred.
        - ``recordings``: for each stored recording, its ``subject``, ``modality``, number of
          ``windows``, ``channels``, unused channels with the reason (``left_out``), and
          ``warnings``.
        - ``left_out``: the reason, for each valid recording that the spec excludes.
        - ``skipped``: the reason, for each recording that could not be used.
        - ``dry_run``: true. Only a dry run has this key.

    Raises
    ------
    InputError
        If no recording can be used, or if ``out`` was made from other settings or other data.

    Examples
    --------
    Cut 4 s windows from an export that has one folder for each subject::

        summary = omni_fm.shard("export", "S", overrides={"window": 4, "source.subject": "folder"})
        print(summary["windows"], summary["skipped"])
    """
    require_workers(workers)
    inputs = open_inputs(input, spec, modality, overrides)
    out = Path(out).expanduser()
    if dry_run:
        outcome = preview_shard_set(inputs, out, workers)
    else:
        outcome = write_shard_set(inputs, out, workers)
    log_outcome_warnings(inputs.spec, outcome)
    summary = summarise(out, outcome)
    if dry_run:
        summary["dry_run"] = True
    return summary
