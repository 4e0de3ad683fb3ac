"""omni2's pretraining loss: recognise the same EEG through other equipment.

Each window comes with another channel of the same time, and an early and a late view are cut from
both. One head matches the two times of a channel among all windows of the global batch, and so
learns what is lasting about a place. The other matches the two channels at a time among the windows
of one subject, and so learns the brain's state and not the person. Both use InfoNCE (van den Oord
et al., 2018).
"""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import (
    Batch,
    BatchNeeds,
    Encoder,
    InputError,
    Loss,
    Objective,
    Partner,
    augment,
)
from omni_fm_omni2 import ContrastOptions
from omni_fm_omni2.encoder import Omni2

_HEAD_WIDTH = 64
_SEED_STEP = 2**60  # between the seeds of one window's views


class Contrast(Objective):
    def __init__(self, options: ContrastOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, Omni2):
            raise InputError(
                "The objective omni2 trains its own encoder only. Set model.name=omni2."
            )
        self.options, self.encoder = options, encoder
        self.batch_needs = BatchNeeds(
            group_size=options.group_size,
            group_by="subject",
            partners={"simultaneous": Partner("other")},
            gathers=True,
        )
        self.place_head = nn.Linear(encoder.dim, _HEAD_WIDTH)
        self.state_head = nn.Linear(encoder.dim, _HEAD_WIDTH)

    def forward(self, batch: Batch) -> Loss:
        views = rearrange(
            self._embed_views(batch),
            "(channel time window) n -> window channel time n",
            channel=2,
            time=2,
        )
        places = batch.gather(self.place_head(views).float())
        states = batch.gather(self.state_head(views).float())
        early, late = rearrange(places, "window channel time n -> time channel window n")
        one_channel, other_channel = rearrange(
            states,
            "(subject window) channel time n -> channel subject time window n",
            window=self.options.group_size,
        )
        nearby = self._info_nce(early, late)
        simultaneous = self._info_nce(one_channel, other_channel)
        return Loss(nearby + simultaneous, {"nearby": nearby, "simultaneous": simultaneous})

    def _early_and_late(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Draw the samples of two views that do not overlap, each (batch, 1, length)."""
        samples = batch.signals.shape[-1]
        length = max(1, int(self.options.crop * samples + 1e-6))
        shifts = (batch.uniform("views", 2, 1) * (samples - 2 * length + 1)).long()
        view = torch.arange(length, device=shifts.device)
        return shifts.amin(1, keepdim=True) + view, shifts.amax(1, keepdim=True) + length + view

    def _embed_views(self, batch: Batch) -> Tensor:
        """Cut the four views of each window, give each its own equipment, and embed them."""
        channels = (batch, batch.others.get("simultaneous", batch))
        times = self._early_and_late(batch)
        signals = [channel.signals.gather(-1, samples) for channel in channels for samples in times]
        seeds = [batch.seeds + number * _SEED_STEP for number in range(4)]
        views = Batch(torch.cat(signals), batch.sfreq.repeat(4), torch.cat(seeds))
        views = augment(views, self.options.augment)
        frames = self.encoder.frames(views.signals[:, 0], batch.sfreq_for(self.encoder).repeat(4))
        noise = self.options.feature_noise * views.normal("features", *frames.main.shape[1:])
        return self.encoder.encode(frames._replace(main=frames.main + noise)).embedding

    def _info_nce(self, first: Tensor, second: Tensor) -> Tensor:
        """Take (..., windows, n) twice. A row's match is the same row of the other tensor."""
        with torch.autocast(first.device.type, enabled=False):
            first, second = (functional.normalize(x, dim=-1) for x in (first, second))
            logits = first @ second.mT / self.options.temperature
            both_ways = logits.log_softmax(dim=-2) + logits.log_softmax(dim=-1)
            return -both_ways.diagonal(dim1=-2, dim2=-1).mean() / 2
