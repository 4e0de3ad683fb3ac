"""Compute omni2's contrastive pretraining loss.

Each window comes with a partner: another channel of the same recording at the same time. An early
and a late crop are cut from both, which gives four views. Each view is augmented separately, as if
it had been recorded with other equipment.

The loss is the sum of two InfoNCE losses (van den Oord et al., 2018), each with a linear head:

- ``nearby`` matches the early and the late view of a channel, among all windows of the global batch
  (the batches of all processes together). It learns what stays the same at one site in the brain.
- ``simultaneous`` matches the two channels at one time, among the windows of one subject. It learns
  the state of the brain, because the subject's identity does not help there.

``batch.others`` holds the partners, row for row. ``batch.gather`` joins a tensor with those of the
other processes. ``batch.uniform`` and ``batch.normal`` draw random values for each window, from
that window's seed.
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
_N_VIEWS = 4  # two channels at two times
_VIEW_SEED_OFFSET = 2**60  # Each view of a window needs its own seed, for its own augmentation.


class Contrast(Objective):
    """Match views of EEG that are nearby in time, and views that are simultaneous.

    Parameters
    ----------
    options : ContrastOptions
    encoder : Encoder
        The encoder to train, which must be ``omni2``.

    Attributes
    ----------
    place_head : nn.Linear
        The head of the loss ``nearby``, which tells recording sites apart.
    state_head : nn.Linear
        The head of the loss ``simultaneous``, which tells brain states apart.
    """

    def __init__(self, options: ContrastOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, Omni2):
            raise InputError(
                "The objective omni2 trains its own encoder only. Set model.name=omni2."
            )
        self.options = options
        self.encoder = encoder
        self.batch_needs = BatchNeeds(
            group_size=options.group_size,
            group_by="subject",
            partners={"simultaneous": Partner("other")},
            gathers=True,
        )
        self.place_head = nn.Linear(encoder.dim, _HEAD_WIDTH)
        self.state_head = nn.Linear(encoder.dim, _HEAD_WIDTH)

    def forward(self, batch: Batch) -> Loss:
        embeddings = rearrange(
            self._embed_views(batch),
            "(channel time window) n -> window channel time n",
            channel=2,
            time=2,
        )
        site_vectors = batch.gather(self.place_head(embeddings).float())
        state_vectors = batch.gather(self.state_head(embeddings).float())
        early, late = rearrange(site_vectors, "window channel time n -> time channel window n")
        one_channel, other_channel = rearrange(
            state_vectors,
            "(subject window) channel time n -> channel subject time window n",
            window=self.options.group_size,
        )
        nearby = self._info_nce(early, late)
        simultaneous = self._info_nce(one_channel, other_channel)
        return Loss(nearby + simultaneous, {"nearby": nearby, "simultaneous": simultaneous})

    def _draw_crop_indices(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Draw the sample indices (batch, 1, length) of two crops that do not overlap."""
        samples = batch.signals.shape[-1]
        # The 1e-6 keeps a rounding error from making the crop one sample short.
        length = max(1, int(self.options.crop * samples + 1e-6))
        spare_samples = samples - 2 * length
        # Of two random shifts, the smaller places the early crop and the larger the late crop.
        shifts = (batch.uniform("views", 2, 1) * (spare_samples + 1)).long()
        early_start = shifts.amin(1, keepdim=True)
        late_start = shifts.amax(1, keepdim=True) + length
        offsets = torch.arange(length, device=shifts.device)
        return early_start + offsets, late_start + offsets

    def _embed_views(self, batch: Batch) -> Tensor:
        """Cut, augment and embed the four views of each window: (4 * batch, dim)."""
        channels = (batch, batch.others.get("simultaneous", batch))
        crop_indices = self._draw_crop_indices(batch)
        crops = [
            channel.signals.gather(-1, indices) for channel in channels for indices in crop_indices
        ]
        seeds = [batch.seeds + view * _VIEW_SEED_OFFSET for view in range(_N_VIEWS)]
        views = Batch(torch.cat(crops), batch.sfreq.repeat(_N_VIEWS), torch.cat(seeds))
        views = augment(views, self.options.augment)

        sfreq = batch.sfreq_for(self.encoder).repeat(_N_VIEWS)
        frames = self.encoder.compute_frames(views.signals[:, 0], sfreq)
        noise = self.options.feature_noise * views.normal("features", *frames.main.shape[1:])
        return self.encoder.encode(frames._replace(main=frames.main + noise)).embedding

    def _info_nce(self, first: Tensor, second: Tensor) -> Tensor:
        """Compute symmetric InfoNCE of two (..., windows, n) tensors whose rows match in order."""
        with torch.autocast(first.device.type, enabled=False):
            first = functional.normalize(first, dim=-1)
            second = functional.normalize(second, dim=-1)
            logits = first @ second.mT / self.options.temperature
            both_directions = logits.log_softmax(dim=-2) + logits.log_softmax(dim=-1)
            return -both_directions.diagonal(dim1=-2, dim2=-1).mean() / 2
