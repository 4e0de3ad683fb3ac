"""The omni encoder: a Transformer over the spectra of a window's frames."""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape
from omni_fm_omni import OmniOptions
from omni_fm_omni.spectra import BANDS, PART_BANDS, Frames, frames_of, mean_over

_PIECE = 2**17  # samples. Attention over a much longer window would be slow.


def attend(q: Tensor, k: Tensor, v: Tensor, present: Tensor) -> Tensor:
    """On a CPU, torch's fused kernel is the slower way for a few frames."""
    if q.device.type != "cpu" or k.shape[-2] > 16:
        return functional.scaled_dot_product_attention(q, k, v, present)
    return (q @ k.mT * q.shape[-1] ** -0.5).masked_fill(~present, -torch.inf).softmax(dim=-1) @ v


class Embedding(nn.Module):
    def __init__(self, options: OmniOptions) -> None:
        super().__init__()
        self.bursts, self.size = options.bursts, BANDS + 2 * PART_BANDS * options.bursts + 1
        self.projection = nn.Linear(self.size + 1, options.width)

    def values(self, frames: Frames, known: Tensor) -> Tensor:
        """Scale the frames to about ±1. Where it is not ``known``, a level is a relative one."""
        usual = torch.where(known[:, None], 3, mean_over(frames.level, frames.present))
        short = [(frames.parts + 4.5) / 3, 2 * frames.bursts - 1] if self.bursts else []
        level = (frames.level - usual[:, None]) / 2
        return torch.cat([(frames.spectrum + 4.5) / 3, *short, level], dim=-1)

    def forward(self, values: Tensor, known: Tensor) -> Tensor:
        unknown = (~known).float()[:, None, None].expand(-1, values.shape[1], 1)
        return self.projection(torch.cat([values, unknown], dim=-1))


class Layer(nn.Module):
    """A pre-norm Transformer layer. The last one ends in a norm too."""

    def __init__(self, options: OmniOptions, last: bool) -> None:
        super().__init__()
        width, hidden = options.width, options.feedforward or 4 * options.width
        self.heads, self.dropout = options.heads, nn.Dropout(options.dropout)
        self.qkv = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.output = nn.Linear(width, width)
        self.feedforward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width)
        )
        self.norm = nn.LayerNorm(width) if last else nn.Identity()

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        q, k, v = rearrange(self.qkv(x), "b n (three h e) -> three b h n e", three=3, h=self.heads)
        mixed = attend(q, k, v, rearrange(present > 0, "b n 1 -> b 1 1 n"))
        x = x + self.dropout(self.output(rearrange(mixed, "b h n e -> b n (h e)")))
        return self.norm(x + self.dropout(self.feedforward(x)))


class Omni(Encoder):
    """The embedding is the mean of the frames' last states. It does not know their order."""

    def __init__(self, options: OmniOptions, shape: WindowShape) -> None:
        super().__init__()
        self.dim, self.amplitude = options.width, options.amplitude
        self.needs = InputNeeds(any_sfreq=True, piece=_PIECE)
        self.fixed_sfreq: float | None = None
        self.embedding = Embedding(options)
        self.transformer = nn.ModuleList(
            Layer(options, last=number == options.layers - 1) for number in range(options.layers)
        )

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        frames = frames_of(signals[:, 0], self.fixed_sfreq or sfreq)
        known = torch.full_like(sfreq, self.amplitude, dtype=torch.bool)
        return self.encode(self.embedding.values(frames, known), known, frames.present)

    def encode(self, values: Tensor, known: Tensor, present: Tensor) -> Encoded:
        states = self.embedding(values, known).float()
        for layer in self.transformer:
            states = layer(states, present)
        return Encoded(states * present, mean_over(states, present))

    def fix_sfreq(self, sfreq: float) -> None:
        self.fixed_sfreq = sfreq

    def layers(self) -> list[nn.Module]:
        return [self.embedding, *self.transformer]
