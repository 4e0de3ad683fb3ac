"""The EpiNT encoder.

Zhang, Yu, Gan et al., "Cross-Modal Epileptic Signal Harmonization: Frequency Domain Mapping
Quantization for Pre-training a Unified Neurophysiological Transformer". Section and equation
numbers in this package are that paper's.

Departures from the paper: linear layers have biases, which it omits for simplicity, and the
instance norm has one learned scale and shift. The authors' released model has both.
"""

import torch
from einops import rearrange, repeat
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape
from omni_fm_epint import EpiNTOptions
from omni_fm_epint.dropout import Dropout

ROTARY_BASE = 10_000.0


def rotate(x: Tensor) -> Tensor:
    """Turn each adjacent pair of (..., position, head, value) by its position's angle (eq. 11)."""
    positions, _, size = x.shape[-3:]
    theta = ROTARY_BASE ** (-torch.arange(0, size, 2, device=x.device) / size)
    angles = torch.arange(positions, device=x.device)[:, None, None] * theta
    pairs = torch.view_as_complex(x.float().unflatten(-1, (-1, 2)))
    turned = pairs * torch.polar(torch.ones_like(angles), angles)
    return torch.view_as_real(turned).flatten(-2).to(x.dtype)


def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Scaled dot-product attention over (..., position, value)."""
    if q.device.type != "cpu" or q.shape[-2] > 64:
        return functional.scaled_dot_product_attention(q, k, v)
    # On a CPU the fused kernel's backward pass is ten times slower for so few positions.
    return (q @ k.mT * q.shape[-1] ** -0.5).softmax(dim=-1) @ v


class Embedding(nn.Module):
    """Instance norm, patches, their projection and the class token (section 4.4)."""

    def __init__(self, options: EpiNTOptions) -> None:
        super().__init__()
        self.patch = options.patch
        self.scale = nn.Parameter(torch.ones(1))
        self.shift = nn.Parameter(torch.zeros(1))
        self.projection = nn.Linear(options.patch, options.width)
        self.class_token = nn.Parameter(0.02 * torch.randn(options.width))

    def patches(self, signals: Tensor) -> Tensor:
        """Standardise each window, and cut it into (batch, patches, samples)."""
        standard = functional.layer_norm(signals.float(), signals.shape[-1:], eps=1e-5)
        return rearrange(standard, "b 1 (n l) -> b n l", l=self.patch)

    def forward(self, patches: Tensor) -> Tensor:
        return self.projection(patches * self.scale + self.shift)

    def prepend_class_token(self, tokens: Tensor) -> Tensor:
        first = repeat(self.class_token, "d -> b 1 d", b=len(tokens))
        return torch.cat([first, tokens.to(first.dtype)], dim=1)


class RotaryAttention(nn.Module):
    """Multi-head self-attention with rotary positions (equations 12 and 13)."""

    def __init__(self, options: EpiNTOptions) -> None:
        super().__init__()
        self.heads = options.heads
        self.qkv = nn.Linear(options.width, 3 * options.width)
        self.output = nn.Linear(options.width, options.width)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = rearrange(
            self.qkv(x), "b n (qkv h e) -> b n qkv h e", qkv=3, h=self.heads
        ).unbind(2)
        q, k, v = (rearrange(part, "b n h e -> b h n e") for part in (rotate(q), rotate(k), v))
        return self.output(rearrange(attend(q, k, v), "b h n e -> b n (h e)"))


class Layer(nn.Module):
    """One post-norm Transformer layer (equations 7 to 9)."""

    def __init__(self, options: EpiNTOptions) -> None:
        super().__init__()
        hidden = options.feedforward or 4 * options.width
        self.attention = RotaryAttention(options)
        self.attention_norm = nn.LayerNorm(options.width)
        self.expand = nn.Linear(options.width, hidden)
        self.contract = nn.Linear(hidden, options.width)
        self.output_norm = nn.LayerNorm(options.width)
        self.dropout = Dropout(options.dropout)

    def forward(self, x: Tensor) -> Tensor:
        x = self.attention_norm(x + self.dropout(self.attention(x)))
        hidden = self.dropout(functional.relu(self.expand(x)))
        return self.output_norm(x + self.dropout(self.contract(hidden)))


class EpiNT(Encoder):
    """Takes any whole number of patches. The embedding is the class token's last state."""

    def __init__(self, options: EpiNTOptions, shape: WindowShape) -> None:
        super().__init__()
        self.dim = options.width
        self.needs = InputNeeds(samples_multiple=options.patch)
        self.embedding = Embedding(options)
        self.transformer = nn.Sequential(*(Layer(options) for _ in range(options.layers)))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return self.encode(self.embedding(self.embedding.patches(signals)))

    def encode(self, tokens: Tensor) -> Encoded:
        """Run the Transformer on embedded patches, (batch, patches, width)."""
        states = self.transformer(self.embedding.prepend_class_token(tokens))
        return Encoded(tokens=states[:, 1:], embedding=states[:, 0])

    def layers(self) -> list[nn.Module]:
        return [self.embedding, *self.transformer]
