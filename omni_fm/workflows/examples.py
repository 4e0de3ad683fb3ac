"""Windows of the shard sets as a model takes them, and running a model over many of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from torch import Tensor, nn

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.networks import InputNeeds
from omni_fm.models.channels import (
    UNKNOWN_LAYOUT,
    Layouts,
    channel_order,
    layouts_in,
    shared_channels,
)
from omni_fm.models.model import Model, config_of
from omni_fm.models.network import INFERENCE_VALUES, encoder_of, infer
from omni_fm.models.rates import convert, converted_length, model_rate
from omni_fm.progress import progress
from omni_fm.shards.context import STATISTICS, context_in_shards, with_context
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.signals.preprocessing import Resolved
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.calibration import Calibrate, Calibration
from omni_fm.workflows.memo import Memo


def rates_for(shards: ShardSet, chosen: np.ndarray, known: Sequence[Resolved]) -> np.ndarray:
    """Return the rate that each chosen recording is brought to. The others keep theirs."""
    recordings = shards.recordings
    rates = recordings["sfreq"].to_numpy(copy=True)
    for (sfreq, modality), group in recordings[chosen].groupby(["sfreq", "modality"]):
        rates[group.index] = model_rate(known, sfreq, modality)
    return rates


@dataclass(frozen=True)
class ShardExamples:
    """For each recording, ``rates`` and ``order`` have its windows' given rate and channels."""

    shards: ShardSet
    rates: np.ndarray
    needs: InputNeeds
    ranks: Ranks
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    targets: np.ndarray | None = None
    order: np.ndarray | None = None
    calibration: Calibration | None = None
    notes: Sequence[str] = ()  # on how the windows are given
    _memos: dict[object, Memo] = field(default_factory=dict)  # shared by all subsets
    _contexts: dict[int, tuple[int, np.ndarray]] = field(default_factory=dict)  # and so is this

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def index(self) -> pd.DataFrame:
        return self.shards.index.iloc[self.rows]

    def select(self, positions: np.ndarray, targets: np.ndarray | None = None) -> Self:
        return self.at(self.rows[positions], targets)

    def at(self, rows: np.ndarray, targets: np.ndarray | None = None) -> Self:
        """Return the windows at these rows of the index."""
        return replace(self, rows=rows, targets=targets)

    def with_channels(self, names: Sequence[str], chosen: np.ndarray) -> Self:
        """Give these channels of the chosen recordings, if any are named, in this order."""
        return replace(self, order=channel_order(self.shards, chosen, names) if names else None)

    def calibrated(
        self, calibrate: Calibrate, layouts: Layouts, given: np.ndarray | None = None
    ) -> Self:
        """Calibrate each subject on its windows that ``given`` marks, or on all if it has none."""

        def batches(rows: np.ndarray) -> Iterator[np.ndarray]:
            own = self.at(rows)
            return (own.read(positions)[0] for positions in own._batches())

        calibration = Calibration(calibrate, batches, self.shards, layouts, given)
        notes = [*self.notes, *calibration.notes()]
        return replace(self, calibration=calibration, notes=notes, _memos={})

    def channel_names(self, row: int) -> list[str]:
        """Name the channels of one window of the index, as they are given."""
        if pd.notna(own := self.shards.index["channel"].iloc[row]):
            return [own]
        blocks = blocks_of(self.shards)
        recording = blocks.table["recording"][blocks.holding(np.array([row]))[0]]
        names = shared_channels(self.shards, np.arange(len(self.rates)) == recording, True)
        order = range(len(names)) if self.order is None else self.order[recording][: len(names)]
        return [names[at] for at in order]

    def _stored(self, rows: np.ndarray) -> np.ndarray:
        blocks = blocks_of(self.shards)
        windows = blocks.read(rows)
        if self.order is None:
            return windows
        order = self.order[blocks.table["recording"][blocks.holding(rows)]]
        return windows[np.arange(len(rows))[:, None], order[:, : windows.shape[1]]]

    def _kinds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct (channels, samples, stored rate, given rate), and each row's."""
        blocks = blocks_of(self.shards)
        positions, block_of_row = np.unique(blocks.holding(rows), return_inverse=True)
        table = blocks.table[positions]
        columns = [
            table["channels"],
            table["samples"],
            table["sfreq"],
            self.rates[table["recording"]],
        ]
        kinds, kind_of_block = np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)
        return kinds, kind_of_block.ravel()[block_of_row]

    def shape(self) -> tuple[int, int]:
        """Return the (channels, samples) of the windows as given, or refuse them."""
        shapes, kinds = set(), self._kinds(self.rows)[0].tolist()
        for channels, samples, sfreq, rate in kinds:
            channels = channels if self.order is None else self.order.shape[1]
            shape = int(channels), converted_length(self.needs, int(samples), sfreq, rate)
            self.needs.check(*shape, rate)
            shapes.add(shape)
        if len({samples for _, samples in shapes}) > 1 and self.needs.any_channels:
            lengths = {samples / sfreq for _, samples, sfreq, _ in kinds}
            raise InputError(
                f"These windows are of {listing(f'{own:g} s' for own in sorted(lengths))}, and the "
                "model needs one length. Shard all with the same window, as --spec trials does."
            )
        if len(shapes) > 1:
            raise InputError(
                f"At the model's rates these windows differ in shape "
                f"({listing(f'{c} × {t}' for c, t in sorted(shapes))}). Keep to one modality with "
                "data.modality, or shard them with the same channels and length."
            )
        return shapes.pop()

    def read(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self.rows[positions]
        kinds, kind_of_row = self._kinds(rows)
        parts = []
        for kind, (_, _, sfreq, rate) in enumerate(kinds.tolist()):
            own = rows[kind_of_row == kind]
            windows = convert(self._stored(own), sfreq, rate, self.needs)
            parts.append(self.calibration(own, windows) if self.calibration else windows)
        if len(parts) > 1:
            most = max(own.shape[1] for own in parts)
            signals = np.full((len(rows), most, parts[0].shape[2]), np.nan, np.float32)
            for kind, own in enumerate(parts):
                signals[kind_of_row == kind, : own.shape[1]] = own
            parts = [signals]
        signals = with_context(parts[0], self._context(rows)) if self.needs.context else parts[0]
        return signals, kinds[kind_of_row, 3]

    def _context(self, rows: np.ndarray) -> np.ndarray:
        blocks, found = blocks_of(self.shards), np.empty((len(rows), STATISTICS))
        recordings = blocks.table["recording"][blocks.holding(rows)]
        for recording in np.unique(recordings).tolist():
            if recording not in self._contexts:
                self._contexts[recording] = context_in_shards(self.shards, recording)
            first, statistics = self._contexts[recording]
            found[recordings == recording] = statistics[rows[recordings == recording] - first]
        return found

    def map(self, function: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
        def compute(rows: np.ndarray) -> np.ndarray:
            return self.at(rows)._each(lambda x, sfreq: function(x, float(sfreq[0])), "describing")

        if function not in self._memos:
            self._memos[function] = Memo(self.ranks)
        return self._memos[function].get(self.rows, compute)

    def apply(
        self, network: nn.Module, function: Callable[[Tensor, Tensor], Tensor], what: str
    ) -> np.ndarray:
        network.to(self.ranks.device).eval()
        return self._each(partial(infer, network, function), what)

    def _batches(self) -> list[np.ndarray]:
        """Return positions, each batch of one kind."""
        (kinds, kind_of_row), batches = self._kinds(self.rows), []
        for kind, (channels, samples, sfreq, rate) in enumerate(kinds.tolist()):
            positions = np.flatnonzero(kind_of_row == kind)
            size = max(1, int(INFERENCE_VALUES / (channels * samples * rate / sfreq)))
            batches += np.split(positions, range(size, len(positions), size))
        return batches

    def _each(
        self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], what: str
    ) -> np.ndarray:
        """Take each window exactly once, on whichever rank, and give all ranks the result."""
        batches, ranks = self._batches(), self.ranks
        done = np.cumsum([len(batch) for batch in batches])
        own = []
        with progress(what, len(self), "windows") as update:
            for number in range(ranks.rank, len(batches), ranks.size):
                own.append(function(*self.read(batches[number])))
                update(done[min(number + ranks.size, len(batches)) - 1])
        shares = ranks.gather(own)
        results = [shares[n % ranks.size][n // ranks.size] for n in range(len(batches))]
        return np.concatenate(results)[np.argsort(np.concatenate(batches))]


def as_given_to(model: Model, shards: ShardSet, chosen: np.ndarray, ranks: Ranks) -> ShardExamples:
    """Give the chosen recordings' windows as a trained model takes them."""
    encoder, config = encoder_of(model.network), config_of(model)
    rates = rates_for(shards, chosen & (not encoder.needs.any_sfreq), config.preprocessing)
    windows = ShardExamples(shards, rates, encoder.needs, ranks)
    if not config.layouts:
        return windows.with_channels(config.channels, chosen)
    layouts = layouts_in(shards, chosen, config.layouts)
    notes = [UNKNOWN_LAYOUT] * (layouts.names != config.layouts)
    windows = replace(windows, order=layouts.order, notes=notes)
    return windows.calibrated(encoder.calibrate, layouts) if encoder.needs.calibrated else windows


def as_sharded(shards: ShardSet, ranks: Ranks) -> ShardExamples:
    """Give windows at their stored rates, as baselines take them."""
    return ShardExamples(shards, shards.recordings["sfreq"].to_numpy(), InputNeeds(), ranks)
