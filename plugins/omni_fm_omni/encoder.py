"""Define the omni encoder, a Transformer over the spectra of a window's frames.

A frame is one second of the window, and becomes one token. ``spectra.py`` computes its features:
its spectrum, the spectra of its short sub-frames, and its level, which is its mean power. The
design is this project's own, and docs/omni.md describes it.
"""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape
from omni_fm_omni import OmniOptions
from omni_fm_omni.spectra import (
    FRAME_BANDS,
    SUBFRAME_BANDS,
    Frames,
    compute_frames,
    mean_over_frames,
)

# A much longer window is embedded in pieces of this length, because attention would be slow.
_PIECE_SAMPLES = 2**17
_MAX_FRAMES_FOR_PLAIN_ATTENTION = 16
_TYPICAL_LOG_LEVEL = 3


def attend(q: Tensor, k: Tensor, v: Tensor, present: Tensor) -> Tensor:
    """Compute scaled dot-product attention to the frames where ``present`` is true."""
    if q.device.type != "cpu" or k.shape[-2] > _MAX_FRAMES_FOR_PLAIN_ATTENTION:
        return functional.scaled_dot_product_attention(q, k, v, present)
    # On a CPU, this is faster than torch's fused kernel for so few frames.
    scores = q @ k.mT * q.shape[-1] ** -0.5
    return scores.masked_fill(~present, -torch.inf).softmax(dim=-1) @ v


def _scale_log_power(log_power: Tensor) -> Tensor:
    """Map relative log powers from -7.5 to -1.5 onto -1 to 1."""
    return (log_power + 4.5) / 3


class Embedding(nn.Module):
    """Project the features of each frame to a token."""

    def __init__(self, options: OmniOptions) -> None:
        super().__init__()
        self.uses_bursts = options.bursts
        self.n_features = FRAME_BANDS + 1  # the spectrum and the level
        if self.uses_bursts:
            self.n_features += 2 * SUBFRAME_BANDS
        # One more input says whether the amplitude is unknown.
        self.projection = nn.Linear(self.n_features + 1, options.width)

    def scale_features(self, frames: Frames, amplitude_known: Tensor) -> Tensor:
        """Scale the frames' features to about ±1, and join them.

        Parameters
        ----------
        frames : Frames
        amplitude_known : Tensor of bool, shape (batch,)
            Where this is false, a frame's level is taken relative to its window's mean level.

        Returns
        -------
        Tensor, shape (batch, frames, n_features)
        """
        mean_level = mean_over_frames(frames.level, frames.present)
        reference_level = torch.where(amplitude_known[:, None], _TYPICAL_LOG_LEVEL, mean_level)
        burst_features = []
        if self.uses_bursts:
            burst_features = [_scale_log_power(frames.subframe_spectrum), 2 * frames.bursts - 1]
        level = (frames.level - reference_level[:, None]) / 2
        return torch.cat([_scale_log_power(frames.spectrum), *burst_features, level], dim=-1)

    def forward(self, features: Tensor, amplitude_known: Tensor) -> Tensor:
        unknown = (~amplitude_known).float()[:, None, None].expand(-1, features.shape[1], 1)
        return self.projection(torch.cat([features, unknown], dim=-1))


class Layer(nn.Module):
    """One pre-norm Transformer layer. The last layer also normalises its output."""

    def __init__(self, options: OmniOptions, is_last: bool) -> None:
        super().__init__()
        width = options.width
        hidden_size = options.feedforward or 4 * width
        self.heads = options.heads
        self.dropout = nn.Dropout(options.dropout)
        self.qkv = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.output = nn.Linear(width, width)
        self.feedforward = nn.Sequential(
            nn.LayerNorm(width),
            nn.Linear(width, hidden_size),
            nn.GELU(),
            nn.Linear(hidden_size, width),
        )
        self.norm = nn.LayerNorm(width) if is_last else nn.Identity()

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        q, k, v = rearrange(
            self.qkv(x),
            "batch frame (qkv head size) -> qkv batch head frame size",
            qkv=3,
            head=self.heads,
        )
        attended = attend(q, k, v, rearrange(present > 0, "batch frame 1 -> batch 1 1 frame"))
        attended = rearrange(attended, "batch head frame size -> batch frame (head size)")
        x = x + self.dropout(self.output(attended))
        return self.norm(x + self.dropout(self.feedforward(x)))


class Omni(Encoder):
    """Embed a single-channel window of any length and sampling rate by its frames' spectra.

    The embedding is the mean of the frames' final states. There is no position encoding, so the
    order of the frames has no effect.

    Parameters
    ----------
    options : OmniOptions
    shape : WindowShape
        Not used, because no weight depends on the windows' length or sampling rate.
    """

    def __init__(self, options: OmniOptions, shape: WindowShape) -> None:
        super().__init__()
        self.dim = options.width
        self.uses_amplitude = options.amplitude
        self.needs = InputNeeds(any_sfreq=True, piece=_PIECE_SAMPLES)
        self.fixed_sfreq: float | None = None  # set only for ONNX export
        self.embedding = Embedding(options)
        self.transformer = nn.ModuleList(
            Layer(options, is_last=number == options.layers - 1) for number in range(options.layers)
        )

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        frames = compute_frames(signals[:, 0], self.fixed_sfreq or sfreq)
        amplitude_known = torch.full_like(sfreq, self.uses_amplitude, dtype=torch.bool)
        features = self.embedding.scale_features(frames, amplitude_known)
        return self.encode(features, amplitude_known, frames.present)

    def encode(self, features: Tensor, amplitude_known: Tensor, present: Tensor) -> Encoded:
        """Run the Transformer on the frames' scaled features.

        Parameters
        ----------
        features : Tensor, shape (batch, frames, n_features)
        amplitude_known : Tensor of bool, shape (batch,)
        present : Tensor, shape (batch, frames, 1)
            1 for a real frame, and 0 for padding.

        Returns
        -------
        Encoded
            A token for each frame, which is zero for padding, and the mean of the real ones.
        """
        states = self.embedding(features, amplitude_known).float()
        for layer in self.transformer:
            states = layer(states, present)
        return Encoded(tokens=states * present, embedding=mean_over_frames(states, present))

    def fix_sfreq(self, sfreq: float) -> None:
        """Make ``forward`` use this sampling rate for every window. ONNX export calls this."""
        self.fixed_sfreq = sfreq

    def layers(self) -> list[nn.Module]:
        return [self.embedding, *self.transformer]
