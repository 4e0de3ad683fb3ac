"""Describes, verifies and draws a shard set, without loading its index."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError
from omni_fm.progress import progress
from omni_fm.shards.blocks import Shard, damaged
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.storage import StrPath, atomic, sha256

PLOTTED_WINDOWS = 8


def describe_shards(path: StrPath, verify: bool, plot: Path | None) -> dict[str, Any]:
    shards = ShardSet(path)
    manifest, channels = shards.manifests[0], shards.channels
    files = blocks_of(shards).shards  # refuses a set whose files are missing or cut short
    if verify:
        _verify(files)
    if plot:
        _plot(shards, plot)
    keys = ["dataset", "recording"]
    used = channels[channels["left_out"].isna()].groupby(keys).size().rename("in_use")
    recordings = shards.recordings[[*keys, "subject", "modality", "duration", "windows"]]
    recordings = recordings.join(used, on=keys).assign(hours=recordings["duration"] / 3600)
    recordings["channel_hours"] = recordings["hours"] * recordings["in_use"]
    return {
        "kind": "shard set",
        "path": shards.paths[0],
        "format_version": manifest["format_version"],
        **manifest["counts"],
        "subjects_identified": bool(shards.subjects["identified"].all()),
        "hours": float(recordings["hours"].sum()),
        "bytes": sum(shard["bytes"] for shard in manifest["shards"]),
        "verified": verify,
        "preprocessing": manifest["preprocessing"],
        "by_dataset": _totals(recordings, ["dataset"]),
        "by_modality": _totals(recordings, ["modality"]),
        "by_subject": _totals(recordings, ["dataset", "subject"]),
        "events": shards.events["label"].value_counts().to_dict(),
        "channels_left_out": channels["left_out"].value_counts().to_dict(),
        **{key: manifest[key] for key in ("left_out", "skipped", "warnings", "spec")},
    }


def _totals(recordings: pd.DataFrame, keys: list[str]) -> list[dict[str, Any]]:
    groups = recordings.assign(recordings=1).groupby(keys, as_index=False)
    return list(
        groups[["recordings", "hours", "channel_hours", "windows"]].sum().to_dict("records")
    )


def _verify(shards: list[Shard]) -> None:
    with progress("verifying", len(shards), "shards") as update:
        for done, (location, _, stated) in enumerate(shards, 1):
            if location.is_remote:
                found = hashlib.sha256(location.read()).hexdigest()
            else:
                found = sha256(Path(location.address))
            if found != stated:
                raise damaged(location, "is damaged: it does not match its checksum")
            update(done)


def _plot(shards: ShardSet, path: Path) -> None:
    from omni_fm.report import figures

    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot is {path}, but it should end in .png, .svg or .pdf.")
    count = min(PLOTTED_WINDOWS, len(shards))
    rows = np.sort(np.random.default_rng(0).choice(len(shards), count, replace=False))
    index = shards.index.iloc[rows].fillna({"channel": "all channels"})
    titles = [f"{w.recording}, {w.channel}, from {w.onset:g} s" for w in index.itertuples()]
    windows = [blocks_of(shards).read(np.array([row]))[0] for row in rows]
    with figures.style(), atomic(path) as temporary:
        figure = figures.traces(windows, index["sfreq"].tolist(), titles)
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120)
