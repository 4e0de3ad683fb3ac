"""omni's pretraining loss: from a glimpse of a window, predict the whole window's spectra.

The glimpse is one span of frames, under a smooth random filter and with noise. The targets are each
input's mean and SD over all frames without those, so they have no phase. No window's loss depends
on another window.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Batch, Encoder, InputError, Loss, Objective
from omni_fm_omni import GlimpseOptions
from omni_fm_omni.encoder import Omni
from omni_fm_omni.spectra import (
    BANDS,
    FRAME,
    PART,
    PART_BANDS,
    Frames,
    frames_of,
    mean_over,
    places,
)

_KNOTS = 4  # of the filter, evenly spread over the bands
_USUAL_MEAN, _USUAL_SD = 0.35, 0.12  # about how much the two kinds of target vary


class Glimpse(Objective):
    def __init__(self, options: GlimpseOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, Omni):
            raise InputError("The objective omni trains its own encoder only. Set model.name=omni.")
        self.options, self.encoder, hidden = options, encoder, 2 * encoder.dim
        self.decoder = nn.Sequential(
            nn.Linear(encoder.dim, hidden), nn.GELU(), nn.Linear(hidden, 2 * encoder.embedding.size)
        )

    def forward(self, batch: Batch) -> Loss:
        options, embedding = self.options, self.encoder.embedding
        # Played two or four times as fast, scalp EEG fills the bands of HFOs.
        octaves = (batch.uniform("faster") < options.faster) * (
            1 + (batch.uniform("octaves") < 0.5)
        )
        frames = frames_of(batch.signals[:, 0], batch.sfreq * 2**octaves)
        frames = frames._replace(level=frames.level + 2 * options.gain * batch.normal("gain", 1, 1))
        known = (batch.uniform("unknown") >= options.unknown) & self.encoder.amplitude

        values = embedding.values(frames, known)
        mean = mean_over(values, frames.present)
        sd = mean_over((values - mean[:, None]).square(), frames.present).sqrt()
        glimpse = self._filtered(self._span(frames, batch), batch)
        given = embedding.values(glimpse, known)
        given = given + options.noise * batch.normal("noise", *given.shape[1:])
        encoded = self.encoder.encode(given, known, glimpse.present)
        means, sds = self.decoder(encoded.embedding).float().chunk(2, dim=-1)
        errors = functional.mse_loss(means, mean) / _USUAL_MEAN**2
        return Loss((errors + functional.mse_loss(sds, sd) / _USUAL_SD**2) / 2)

    def _span(self, frames: Frames, batch: Batch) -> Frames:
        counts = frames.present.sum(dim=1)
        lengths = (self.options.visible * counts).round().clamp(min=1)
        starts = (batch.uniform("span", 1) * (counts - lengths + 1)).floor()
        steps = torch.arange(int(lengths.max()), device=counts.device)
        where = (starts + steps).minimum(counts - 1).long()[..., None]
        span = Frames(*(own.take_along_dim(where, dim=1) for own in frames))
        return span._replace(present=(steps < lengths).float()[..., None])

    def _filtered(self, frames: Frames, batch: Batch) -> Frames:
        knots, axis = self.options.tilt * batch.normal("tilt", 1, _KNOTS), places(BANDS, FRAME)

        def curve(bands: int, seconds: float) -> Tensor:
            at = knots.new_tensor((places(bands, seconds) - axis[0]) / (axis[-1] - axis[0]))
            apart = at[:, None] * (_KNOTS - 1) - torch.arange(_KNOTS, device=knots.device)
            return (knots[:, :, None] * (1 - apart.abs()).clamp(min=0)).sum(dim=-1)

        return frames._replace(
            spectrum=frames.spectrum + curve(BANDS, FRAME),
            parts=frames.parts + curve(PART_BANDS, PART),
        )
