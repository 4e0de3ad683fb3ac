"""Compute omni's pretraining loss: predict a whole window's spectra from a glimpse of it.

The encoder describes each frame, which is one second of the window, by spectral features. A glimpse
is one run of consecutive frames, distorted by a smooth random filter and by noise. The targets are
each feature's mean and SD over all frames, without that distortion. So they do not depend on the
signal's phase. The loss of a window does not depend on any other window.

``batch.uniform(name, *shape)`` and ``batch.normal(name, *shape)`` draw random values of that shape
for each window. The name only keeps different draws independent. In ``Frames``, ``level`` is a
frame's log power, and ``present`` is 1 for a real frame and 0 for padding.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Batch, Encoder, InputError, Loss, Objective
from omni_fm_omni import GlimpseOptions
from omni_fm_omni.encoder import Omni
from omni_fm_omni.spectra import (
    FRAME_BANDS,
    FRAME_SECONDS,
    SUBFRAME_BANDS,
    SUBFRAME_SECONDS,
    Frames,
    band_positions,
    compute_frames,
    mean_over_frames,
)

# The random filter's log gain is drawn at this many knots, evenly spread over the bands.
_FILTER_KNOTS = 4
# About how much the two kinds of target vary. Dividing by these gives both the same weight.
_SPREAD_OF_MEANS = 0.35
_SPREAD_OF_SDS = 0.12


class Glimpse(Objective):
    """Predict the mean and SD of a window's features from a few distorted frames.

    Parameters
    ----------
    options : GlimpseOptions
    encoder : Encoder
        The encoder to train, which must be ``omni``.
    """

    def __init__(self, options: GlimpseOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, Omni):
            raise InputError("The objective omni trains its own encoder only. Set model.name=omni.")
        self.options = options
        self.encoder = encoder
        hidden_size = 2 * encoder.dim
        self.decoder = nn.Sequential(
            nn.Linear(encoder.dim, hidden_size),
            nn.GELU(),
            nn.Linear(hidden_size, 2 * encoder.embedding.n_features),  # a mean and an SD for each
        )

    def forward(self, batch: Batch) -> Loss:
        frames = self._frames_with_random_speed_and_gain(batch)
        keeps_amplitude = batch.uniform("unknown") >= self.options.unknown
        amplitude_known = keeps_amplitude & self.encoder.uses_amplitude

        features = self.encoder.embedding.scale_features(frames, amplitude_known)
        target_means = mean_over_frames(features, frames.present)
        squared_deviations = (features - target_means[:, None]).square()
        target_sds = mean_over_frames(squared_deviations, frames.present).sqrt()

        glimpse = self._apply_random_filter(self._select_visible_frames(frames, batch), batch)
        inputs = self.encoder.embedding.scale_features(glimpse, amplitude_known)
        inputs = inputs + self.options.noise * batch.normal("noise", *inputs.shape[1:])
        encoded = self.encoder.encode(inputs, amplitude_known, glimpse.present)

        means, sds = self.decoder(encoded.embedding).float().chunk(2, dim=-1)
        mean_loss = functional.mse_loss(means, target_means) / _SPREAD_OF_MEANS**2
        sd_loss = functional.mse_loss(sds, target_sds) / _SPREAD_OF_SDS**2
        return Loss((mean_loss + sd_loss) / 2)

    def _frames_with_random_speed_and_gain(self, batch: Batch) -> Frames:
        # Stating a higher sampling rate plays a window faster. At two or four times its speed,
        # scalp EEG fills the frequency bands of HFOs.
        is_faster = batch.uniform("faster") < self.options.faster
        one_or_two = torch.where(batch.uniform("octaves") < 0.5, 2, 1)
        octaves = torch.where(is_faster, one_or_two, 0)
        frames = compute_frames(batch.signals[:, 0], batch.sfreq * 2**octaves)
        # The level is a log power, which changes twice as much as a log amplitude.
        level_change = 2 * self.options.gain * batch.normal("gain", 1, 1)
        return frames._replace(level=frames.level + level_change)

    def _select_visible_frames(self, frames: Frames, batch: Batch) -> Frames:
        """Take a random run of each window's frames, and pad the runs to one length."""
        n_frames = frames.present.sum(dim=1)
        n_visible = (self.options.visible * n_frames).round().clamp(min=1)
        starts = (batch.uniform("span", 1) * (n_frames - n_visible + 1)).floor()
        offsets = torch.arange(int(n_visible.max()), device=n_frames.device)
        # A run that is shorter than the longest must not index past its window's last frame.
        index = (starts + offsets).minimum(n_frames - 1).long()[..., None]
        visible = Frames(*(feature.take_along_dim(index, dim=1) for feature in frames))
        return visible._replace(present=(offsets < n_visible).float()[..., None])

    def _apply_random_filter(self, frames: Frames, batch: Batch) -> Frames:
        knot_gains = self.options.tilt * batch.normal("tilt", 1, _FILTER_KNOTS)
        frame_gains = _interpolate_to_bands(knot_gains, FRAME_BANDS, FRAME_SECONDS)
        subframe_gains = _interpolate_to_bands(knot_gains, SUBFRAME_BANDS, SUBFRAME_SECONDS)
        # The spectra are logarithms, so filtering adds to them.
        return frames._replace(
            spectrum=frames.spectrum + frame_gains,
            subframe_spectrum=frames.subframe_spectrum + subframe_gains,
        )


def _interpolate_to_bands(knot_gains: Tensor, n_bands: int, seconds: float) -> Tensor:
    """Interpolate (batch, 1, knots) linearly to (batch, 1, bands)."""
    first, *_, last = band_positions(FRAME_BANDS, FRAME_SECONDS)
    # Each band's position, from 0 at the first knot to 1 at the last
    positions = knot_gains.new_tensor((band_positions(n_bands, seconds) - first) / (last - first))
    knots = torch.arange(_FILTER_KNOTS, device=knot_gains.device)
    distances = (positions[:, None] * (_FILTER_KNOTS - 1) - knots).abs()
    weights = (1 - distances).clamp(min=0)
    return (knot_gains[:, :, None] * weights).sum(dim=-1)
