"""Define the batch of windows that the training loop passes to an objective.

An *objective* is a module that computes a training loss with an encoder. It says how its batches
must be drawn in a ``BatchNeeds``. An encoder says which input it accepts in an ``InputNeeds``.

A *rank* is one process of a distributed run. The *global batch* is all the windows of one optimiser
step. It is divided among the ranks, and divided again for gradient accumulation, so a ``Batch``
is usually one part of it.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from omni_fm.extension.encoder import Encoder
from omni_fm.extension.errors import InputError


@dataclass(frozen=True)
class Batch:
    """The windows that one rank passes through an objective at once.

    Draw masks and noise with ``uniform``, ``normal`` and ``masked``, and not with ``torch.rand``.
    Their values depend only on each window's seed, so a run gives the same result however the
    global batch is divided among ranks or for gradient accumulation.

    Attributes
    ----------
    signals : Tensor, shape (batch, n_channels, n_times)
        The windows, in µV.
    sfreq : Tensor, shape (batch,)
        The sampling rate of each window, in Hz.
    seeds : Tensor of int64, shape (batch,)
        The seed of each window's random draws at this step.
    targets : Tensor of int64, shape (batch,), or None
        Each window's class number, counted from 0. None if there are no labels, as in
        pretraining.
    others : dict of str to Batch
        Further batches, by name. In pretraining, they hold the *partners* that
        ``BatchNeeds.partners`` asks for: for each window, a related window, such as another channel
        at the same time. In fine-tuning, they come from further sets of windows, such as unlabelled
        ones, which the fine-tuning method (the *adapter*) passes to ``Fitting.optimise``.

    Examples
    --------
    A window gets the same random values in the whole batch and in a part of it:

    >>> import torch
    >>> from omni_fm.extension import Batch
    >>> batch = Batch(torch.zeros(4, 1, 512), torch.full([4], 256.0), seeds=torch.arange(4))
    >>> second_half = batch.part(1, 2)
    >>> torch.equal(second_half.uniform("noise", 3), batch.uniform("noise", 3)[2:])
    True
    """

    signals: Tensor
    sfreq: Tensor
    seeds: Tensor
    targets: Tensor | None = None
    others: dict[str, "Batch"] = field(default_factory=dict)
    # The pair (``sfreq`` on its device, the CPU tensor that it was copied from). Some encoders read
    # the sampling rates as Python numbers. Reading them from a GPU would make the CPU wait for the
    # GPU, so the CPU tensor is kept. The first item shows whether ``sfreq`` was replaced since.
    _sfreq_copies: tuple[Tensor, Tensor] | None = field(default=None, kw_only=True, repr=False)
    # The training loop sets this for an objective that has ``BatchNeeds.gathers``.
    _gather: Callable[[Tensor], Tensor] | None = field(default=None, kw_only=True, repr=False)

    def __len__(self) -> int:
        """Return the number of windows."""
        return len(self.signals)

    def sfreq_for(self, encoder: Encoder) -> Tensor:
        """Return the sampling rates on the device where an encoder wants them.

        Parameters
        ----------
        encoder : Encoder
            The encoder that will get the sampling rates.

        Returns
        -------
        Tensor, shape (batch,)
            ``sfreq``, in Hz. It is on the CPU if the encoder has ``InputNeeds.sfreq_on_host``,
            unless the objective has replaced ``sfreq`` with another tensor.
        """
        return self._host_sfreq() if encoder.needs.sfreq_on_host else self.sfreq

    def _host_sfreq(self) -> Tensor:
        """Return the CPU's copy of ``sfreq``, unless an objective has replaced ``sfreq`` since."""
        if self._sfreq_copies:
            on_device, on_host = self._sfreq_copies
            if on_device is self.sfreq:
                return on_host
        return self.sfreq

    def gather(self, values: Tensor) -> Tensor:
        """Join this batch's values with those of the rest of the global batch.

        The objective must set ``BatchNeeds.gathers``. Compute the loss of the whole global batch
        from the returned tensor, so that the loss is the same on every rank. ``values`` must not
        depend on the result of an earlier call of ``gather``.

        Parameters
        ----------
        values : Tensor, shape (batch, ...)
            One row for each window of this batch.

        Returns
        -------
        Tensor, shape (global_batch, ...)
            The rows of all windows, in their order. Gradients flow through it.
        """
        return self._gather(values) if self._gather else values

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        """Draw uniform random values for each window.

        Parameters
        ----------
        purpose : str
            A name for the draw, such as ``"crop"``. The same purpose gives the same values again,
            and different purposes give independent values.
        *shape : int
            The shape of one window's values.

        Returns
        -------
        Tensor of float32, shape (batch, *shape)
            Values between 0 and 1, and never equal to either.
        """
        start_state = _mix(self.seeds + zlib.crc32(purpose.encode()))
        counter = torch.arange(math.prod(shape), device=start_state.device)
        bits = _mix(start_state[:, None] + counter * _GOLDEN_GAMMA)
        integers = _shift_right(bits, 64 - _FLOAT32_BITS)
        return ((integers.float() + 0.5) / 2**_FLOAT32_BITS).reshape(len(self), *shape)

    def normal(self, purpose: str, *shape: int) -> Tensor:
        """Draw standard normal values for each window.

        Parameters
        ----------
        purpose : str
            A name for the draw. The values are computed from those of ``uniform`` for the same
            purpose, so do not give ``uniform`` and ``normal`` the same purpose.
        *shape : int
            The shape of one window's values.

        Returns
        -------
        Tensor of float32, shape (batch, *shape)
            Values with mean 0 and standard deviation 1.
        """
        return torch.erfinv(2 * self.uniform(purpose, *shape) - 1) * math.sqrt(2)

    def masked(self, patches: int, ratio: float) -> Tensor:
        """Draw the patches to mask in each window.

        Parameters
        ----------
        patches : int
            The number of patches in a window.
        ratio : float
            The share of the patches to mask. At least one patch is masked, and at least one is not.

        Returns
        -------
        Tensor of int64, shape (batch, n_masked)
            The positions of the masked patches, in random order.

        Raises
        ------
        InputError
            If a window has fewer than two patches.
        """
        if patches < 2:
            raise InputError(
                "Masking needs windows of two patches or more, and these have one. Shard with a "
                "longer window, or set a smaller model.patch."
            )
        n_masked = min(max(round(ratio * patches), 1), patches - 1)
        return self.uniform("mask", patches).argsort(dim=1, stable=True)[:, :n_masked]

    def part(self, number: int, parts: int) -> Self:
        """Divide the batch into nearly equal parts, and return one of them.

        Parameters
        ----------
        number : int
            The part to return, from 0 to ``parts - 1``.
        parts : int
            The number of parts.

        Returns
        -------
        Batch
            Consecutive windows of this batch, with the same part of each batch in ``others``.
        """
        rows = slice(len(self) * number // parts, len(self) * (number + 1) // parts)
        sfreq = self.sfreq[rows]
        return replace(
            self,
            signals=self.signals[rows],
            sfreq=sfreq,
            _sfreq_copies=(sfreq, self._host_sfreq()[rows]),
            seeds=self.seeds[rows],
            targets=None if self.targets is None else self.targets[rows],
            others={name: other.part(number, parts) for name, other in self.others.items()},
        )

    def map(self, move: Callable[[Tensor], Tensor]) -> Self:
        """Apply a function to every tensor of the batch, and of the batches in ``others``.

        Parameters
        ----------
        move : callable
            Takes a tensor and returns a tensor, as ``lambda tensor: tensor.to(device)`` does.

        Returns
        -------
        Batch
            A new batch with the results.
        """
        sfreq = move(self.sfreq)
        leaves_the_cpu = self.sfreq.is_cpu and not sfreq.is_cpu
        return replace(
            self,
            signals=move(self.signals),
            sfreq=sfreq,
            _sfreq_copies=(sfreq, self.sfreq) if leaves_the_cpu else self._sfreq_copies,
            seeds=move(self.seeds),
            targets=None if self.targets is None else move(self.targets),
            others={name: other.map(move) for name, other in self.others.items()},
        )


# The random number generator is SplitMix64 (Steele, Lea and Flood, 2014). It is defined on unsigned
# integers and torch computes with signed ones, so 2**64 is subtracted from each constant.
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15 - 2**64
_FLOAT32_BITS = 23  # the bits of a float32's fraction


def _mix(state: Tensor) -> Tensor:
    state = (state ^ _shift_right(state, 30)) * (0xBF58476D1CE4E5B9 - 2**64)
    state = (state ^ _shift_right(state, 27)) * (0x94D049BB133111EB - 2**64)
    return state ^ _shift_right(state, 31)


def _shift_right(bits: Tensor, n_bits: int) -> Tensor:
    """Shift as for unsigned integers: the mask clears the copies of the sign bit."""
    return (bits >> n_bits) & (2 ** (64 - n_bits) - 1)
