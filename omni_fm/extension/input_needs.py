"""Describe the windows that an encoder is built for, and the windows that it accepts.

An *encoder* is a network that turns a window of signal into an embedding. To *shard* recordings is
to cut them into windows and store those, with ``omni-fm shard``.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from omni_fm.extension.errors import InputError


class WindowShape(NamedTuple):
    """The windows that an encoder is built for. An encoder's factory gets this.

    Attributes
    ----------
    channels : int
        The number of channels in a window.
    samples : int
        The number of samples in each channel.
    sfreq : float
        The sampling rate in Hz. If the windows have several sampling rates, this is the lowest.
    """

    channels: int
    samples: int
    sfreq: float


@dataclass(frozen=True)
class InputNeeds:
    """The windows that an encoder accepts, and how the platform must prepare them.

    Attributes
    ----------
    channels : int
        The number of channels that ``forward`` takes. An encoder of one channel also works on
        multi-channel windows: each channel is embedded alone, and the embeddings are averaged.
    samples : int or None
        The only length that ``forward`` takes, or None if the length may vary.
    samples_multiple : int
        Without ``samples``, the length must be a multiple of this, such as the size of a patch.
    any_sfreq : bool
        Whether the encoder works at any sampling rate. If False, windows at a sampling rate that
        the model was not trained on are resampled first.
    sfreq : float or None
        The only sampling rate in Hz that the encoder works at, if it has such a limit. The encoder
        then cannot be trained on windows at any other sampling rate.
    piece : int or None
        A length in samples. A window that is at least twice as long is cut into pieces of this
        length, which overlap if they must, and their embeddings are averaged. If this is None, the
        platform sets it to ``samples``, or else to the length that the encoder was built for.
    context : bool
        Whether the encoder needs statistics of each window's whole channel. It then takes one
        channel at a fixed length, and each window comes with a second row. That row starts with
        the mean, standard deviation, peak-to-peak amplitude (all in µV) and kurtosis of all the
        channel's windows, and the rest of it is zero.
    any_channels : bool
        Whether windows with different numbers of channels may share a batch. Rows of NaN then
        stand for the channels that a window lacks.
    calibrated : bool
        Whether each subject's windows first pass through the function that ``Encoder.calibrate``
        makes from that subject's signal.
    sfreq_on_host : bool
        Whether ``Batch.sfreq_for`` gives the sampling rates on the CPU, so that ``forward`` can
        read them without waiting for the GPU. Other callers still pass them on the signals' device.
    """

    channels: int = 1
    samples: int | None = None
    samples_multiple: int = 1
    any_sfreq: bool = False
    sfreq: float | None = None
    piece: int | None = None
    context: bool = False
    any_channels: bool = False
    calibrated: bool = False
    sfreq_on_host: bool = False

    def pieces(self, samples: int) -> list[slice]:
        """Return the pieces into which a window is cut for the encoder.

        Parameters
        ----------
        samples : int
            The length of the window.

        Returns
        -------
        list of slice
            Evenly spaced slices of the time axis that cover the window. A window that is not cut
            has one slice.

        Examples
        --------
        >>> from omni_fm.extension import InputNeeds
        >>> InputNeeds(piece=100).pieces(250)
        [slice(0, 100, None), slice(75, 175, None), slice(150, 250, None)]
        """
        if self.context or not self.piece or samples < 2 * self.piece:
            return [slice(0, samples)]
        n_pieces = (samples + self.piece - 1) // self.piece  # rounded up
        last_start = samples - self.piece
        starts = [last_start * number // (n_pieces - 1) for number in range(n_pieces)]
        return [slice(start, start + self.piece) for start in starts]

    def check(self, channels: int, samples: int, sfreq: float) -> None:
        """Refuse windows that the encoder cannot take.

        Parameters
        ----------
        channels : int
            The number of channels in a window.
        samples : int
            The length of a window.
        sfreq : float
            The sampling rate in Hz.

        Raises
        ------
        InputError
            If any of the three does not fit. For a wrong length, the message gives one that fits.
        """
        has_fixed_channels = (self.channels > 1 or self.context) and not self.any_channels
        if has_fixed_channels and channels != self.channels:
            raise InputError(
                f"The encoder takes windows of {self.channels} channels, but these have "
                f"{channels}. Shard the recordings with the channels that it was built for."
            )
        if self.sfreq and not math.isclose(self.sfreq, sfreq, rel_tol=1e-6):
            raise InputError(
                f"The encoder works at one sampling rate, {self.sfreq:g} Hz, and some windows are "
                f"at {sfreq:g} Hz. Select one modality with data.modality, or shard with one sfreq."
            )
        piece_length = self.pieces(samples)[0].stop
        if self.samples:
            valid_length = self.samples
            requirement = f"{self.samples} samples"
        else:
            multiple = self.samples_multiple
            valid_length = max(multiple, piece_length // multiple * multiple)
            requirement = f"a multiple of {multiple} samples"
        if piece_length != valid_length:
            seconds = valid_length / sfreq
            raise InputError(
                f"The encoder takes windows of {requirement}, but at {sfreq:g} Hz these have "
                f"{piece_length}. Use windows of {seconds:g} s (window={seconds:g} when sharding)."
            )
