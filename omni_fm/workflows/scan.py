"""Runs a model along a recording, and keeps only what does not grow with its windows."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.evaluation import events
from omni_fm.evaluation.thresholds import decide
from omni_fm.memory import return_free_memory
from omni_fm.models.config import ModelConfig
from omni_fm.models.inference import Inference, Surroundings
from omni_fm.progress import progress
from omni_fm.shards import format
from omni_fm.signals.faults import Fault
from omni_fm.signals.prepared import Prepared
from omni_fm.signals.windows import Windows, cut
from omni_fm.storage import atomic

MAP_CELLS = 600
SURE = 0.9
_ROW_GROUP = 2**14


class Scan:
    """``mapped`` are the classes whose sum the map shows, and that rank the channels."""

    def __init__(self, config: ModelConfig, prepared: Prepared) -> None:
        self.config, self.prepared, settings = config, prepared, prepared.settings
        findings, classes = config.findings, config.classes
        self.mapped = findings.seizures or (findings.classes or classes)[-1:]
        self._mapped = [classes.index(name) for name in self.mapped]
        names = [derivation.name for derivation in prepared.derivations]
        self.channels = ["all"] if settings.multichannel else names
        self.dropped: Counter[tuple[int, Fault]] = Counter()
        self.faulty: set[int] = set()
        self.outvoted = 0  # moments at which one channel is sure, and the channels' mean is not
        self.sums = np.zeros((len(self.channels), len(classes)))
        self.windows, self.positives = np.zeros((2, len(self.channels)), np.int64)

        segments = prepared.recording.signal.segments
        self._segment_onsets, self.end = np.array([s.onset for s in segments]), segments[-1].end
        self._cell = max(self.end / MAP_CELLS, 0 if settings.centre_on else settings.stride)
        self._map = np.full((len(self.channels), math.ceil(self.end / self._cell)), np.nan)
        self._found: list[pd.DataFrame] = []

    def run(
        self, inference: Inference, around: Callable[[Windows], Surroundings], path: Path
    ) -> None:
        """Write each window's probabilities to a Parquet file."""
        columns = [("channel", pa.string()), ("onset", pa.float64()), ("duration", pa.float64())]
        schema = pa.schema([*columns, *((f"p_{c}", pa.float32()) for c in self.config.classes)])
        waiting: list[pa.Table] = []
        with (
            atomic(path) as temporary,
            temporary.open("wb") as file,
            pq.ParquetWriter(file, schema) as writer,
        ):
            for values in self._chunks(inference, around):
                waiting.append(pa.table(values, schema=schema))
                if sum(map(len, waiting)) >= _ROW_GROUP:
                    writer.write_table(pa.concat_tables(waiting))
                    waiting = []
            writer.write_table(pa.concat_tables([schema.empty_table(), *waiting]))

    def _chunks(
        self, inference: Inference, around: Callable[[Windows], Surroundings]
    ) -> Iterator[list[np.ndarray]]:
        settings = self.prepared.settings
        names = np.array([*self.channels, None], object)
        with progress("predicting", math.ceil(self.end), "seconds") as update:
            for windows in cut(self.prepared, self.dropped, self.faulty):
                # Rounded as in a shard, so that the model is given just what `evaluate` gives it.
                signals = format.decode(*format.encode(windows.signals))
                found = inference.probabilities(signals, around(windows))
                self._note(windows, found)
                lengths = np.full(len(found), settings.samples / settings.sfreq)
                yield [names[windows.channels], windows.onsets, lengths, *found.T]
                update(windows.onsets[-1])
                return_free_memory()
            update(math.ceil(self.end))

    def _note(self, windows: Windows, probabilities: np.ndarray) -> None:
        config, prepared, settings = self.config, self.prepared, self.prepared.settings
        channels, length = windows.channels.clip(min=0), settings.samples / settings.sfreq
        np.add.at(self.sums, channels, probabilities)
        np.add.at(self.windows, channels, 1)
        answers, own = (
            decide(probabilities, config.event_threshold),
            probabilities[:, self._mapped].sum(axis=1),
        )
        np.add.at(self.positives, channels, np.isin(answers, self._mapped))
        cells = ((windows.onsets + length / 2) / self._cell).astype(int)
        np.fmax.at(self._map, (channels, cells), own)

        # A track is a stretch that events may merge within: a segment, or one given event.
        track = np.searchsorted(self._segment_onsets, windows.onsets, side="right")
        spans = pd.DataFrame({"onset": windows.onsets, "end": windows.onsets + length})
        if settings.centre_on:
            track = windows.events
            given = [prepared.events[prepared.centres[number]] for number in track]
            spans = pd.DataFrame(
                [(e.onset, e.onset + e.duration) for e in given], columns=spans.columns
            )
        spans = spans.assign(track=track, channel=windows.channels)
        if config.findings.on_all_channels and (windows.channels >= 0).all():
            spans, probabilities = events.moments(spans, probabilities)
            spans = spans.assign(channel=-1)
            quiet = ~np.isin(decide(probabilities, config.event_threshold), self._mapped)
            self.outvoted += int((quiet & spans["onset"].isin(windows.onsets[own >= SURE])).sum())
        wanted = [config.classes.index(name) for name in config.findings.classes]
        if len(found := events.found_in(spans, probabilities, config.event_threshold, wanted)):
            self._found.append(events.merged(found, ["label", "channel", "track"]))

    def events(self, gap: float, shortest: float) -> pd.DataFrame:
        """Return onset, duration, trial_type, channel and probability, in order of time."""
        columns = {"onset": float, "end": float, "track": int, "channel": int, "label": int}
        none = pd.DataFrame(columns=[*columns, "probability"]).astype(
            columns | {"probability": float}
        )
        found = events.merged(pd.concat(self._found or [none]), ["label", "channel", "track"], gap)
        found = found[found["end"] - found["onset"] >= shortest - 1e-6].sort_values(
            ["onset", "channel"]
        )
        return pd.DataFrame(
            {
                "onset": found["onset"].round(6),
                "duration": (found["end"] - found["onset"]).round(6),
                "trial_type": np.array(self.config.classes, object)[found["label"]],
                "channel": np.array([*self.channels, None], object)[found["channel"]],
                "probability": found["probability"].astype(float).round(6),
            }
        ).reset_index(drop=True)

    def ranking(self) -> tuple[str, pd.DataFrame]:
        """Return the column that ranks the channels, and their table."""
        classes = self.config.classes
        windows, name = np.where(self.windows, self.windows, np.nan), " + ".join(self.mapped)
        means = self.sums / windows[:, None]
        table = pd.DataFrame(means, columns=[f"p_{own}" for own in classes])
        table.insert(0, "channel", self.channels)
        table[by := f"p_{name}"] = means[:, self._mapped].sum(axis=1)
        if self.prepared.settings.centre_on:
            table[by := f"{name} a minute"] = self.positives / self.minutes
            table["minutes"] = np.nan_to_num(self.minutes)
        else:
            table["share positive"] = self.positives / windows
        table = (
            table.assign(windows=self.windows)
            .sort_values(by, ascending=False, kind="stable")
            .round(6)
        )
        table.insert(0, "rank", range(1, len(table) + 1))
        return by, table

    @cached_property
    def minutes(self) -> np.ndarray:
        """Return each channel's time without a fault, in which alone it can have events."""
        grid, sound = self.prepared.on_a_grid(), np.zeros(len(self.channels))
        segments = grid.recording.signal.segments
        for windows in cut(grid, Counter()):
            np.add.at(sound, windows.channels.clip(min=0), 1)
        share = sound / sum(len(grid.places(segment)) for segment in segments)
        return np.where(sound, share, np.nan) * self.prepared.duration / 60

    def cells(self) -> pd.DataFrame:
        """Return the map: channels, by the seconds at which its cells end."""
        return pd.DataFrame(
            self._map, self.channels, self._cell * np.arange(1, self._map.shape[1] + 1)
        )
