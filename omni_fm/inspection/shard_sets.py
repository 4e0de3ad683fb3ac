"""Describe a shard set, verify its checksums, and plot some of its windows.

A shard set is a folder of tar files (the shards) with a manifest and tables that describe them.
Its largest table is the index, with a row for each window. Only the plot loads the index.
``blocks_of`` gives access to the tar files, in which windows are stored in small groups (blocks).
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError
from omni_fm.progress import progress
from omni_fm.shards.blocks import Shard, damaged_shard_error
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.storage import StrPath, atomic, sha256

PLOTTED_WINDOWS = 8


def describe_shard_set(path: StrPath, verify: bool, plot: Path | None) -> dict[str, Any]:
    """Return the size and settings of a shard set, as a dictionary that JSON can hold."""
    shard_set = ShardSet(path)
    manifest = shard_set.manifests[0]
    channels = shard_set.channels
    shards = blocks_of(shard_set).shards  # this raises if a file is missing or cut short
    if verify:
        _verify_checksums(shards)
    if plot:
        _plot_windows(shard_set, plot)
    recordings = _recordings_with_hours(shard_set)
    return {
        "kind": "shard set",
        "path": shard_set.paths[0],
        "format_version": manifest["format_version"],
        **manifest["counts"],
        "subjects_identified": bool(shard_set.subjects["identified"].all()),
        "hours": float(recordings["hours"].sum()),
        "bytes": sum(shard["bytes"] for shard in manifest["shards"]),
        "verified": verify,
        "preprocessing": manifest["preprocessing"],
        "by_dataset": _totals_by(recordings, ["dataset"]),
        "by_modality": _totals_by(recordings, ["modality"]),
        "by_subject": _totals_by(recordings, ["dataset", "subject"]),
        "events": shard_set.events["label"].value_counts().to_dict(),
        "channels_left_out": channels["left_out"].value_counts().to_dict(),
        **{key: manifest[key] for key in ("left_out", "skipped", "warnings", "spec")},
    }


def _recordings_with_hours(shard_set: ShardSet) -> pd.DataFrame:
    """Return the table of recordings with the columns ``hours`` and ``channel_hours``."""
    keys = ["dataset", "recording"]
    # `left_out` says why a channel has no windows. It is empty for the channels that are used.
    used_channels = shard_set.channels[shard_set.channels["left_out"].isna()]
    n_channels = used_channels.groupby(keys).size().rename("n_channels")
    recordings = shard_set.recordings[[*keys, "subject", "modality", "duration", "windows"]]
    recordings = recordings.join(n_channels, on=keys)
    recordings["hours"] = recordings["duration"] / 3600
    recordings["channel_hours"] = recordings["hours"] * recordings["n_channels"]
    return recordings


def _totals_by(recordings: pd.DataFrame, keys: list[str]) -> list[dict[str, Any]]:
    groups = recordings.assign(recordings=1).groupby(keys, as_index=False)
    totals = groups[["recordings", "hours", "channel_hours", "windows"]].sum()
    return list(totals.to_dict("records"))


def _verify_checksums(shards: list[Shard]) -> None:
    with progress("verifying", len(shards), "shards") as update:
        for n_done, shard in enumerate(shards, 1):
            if shard.location.is_remote:
                checksum = hashlib.sha256(shard.location.read()).hexdigest()
            else:
                checksum = sha256(Path(shard.location.address))
            if checksum != shard.sha256:
                raise damaged_shard_error(
                    shard.location, "is damaged: it does not match its checksum"
                )
            update(n_done)


def _plot_windows(shard_set: ShardSet, path: Path) -> None:
    from omni_fm.report import figures  # matplotlib is slow to import

    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot is {path}, but it should end in .png, .svg or .pdf.")
    n_windows = min(PLOTTED_WINDOWS, len(shard_set))
    rows = np.sort(np.random.default_rng(0).choice(len(shard_set), n_windows, replace=False))
    index = shard_set.index.iloc[rows].fillna({"channel": "all channels"})
    titles = [
        f"{window.recording}, {window.channel}, from {window.onset:g} s"
        for window in index.itertuples()
    ]
    # The windows may differ in shape, so each is read alone.
    windows = [blocks_of(shard_set).read(np.array([row]))[0] for row in rows]
    with figures.style(), atomic(path) as temporary:
        figure = figures.plot_windows(windows, index["sfreq"].tolist(), titles)
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=figures.DPI)
