"""The EpiNT encoder.

Zhang, Yu, Gan et al., "Cross-Modal Epileptic Signal Harmonization: Frequency Domain Mapping
Quantization for Pre-training a Unified Neurophysiological Transformer". Section and equation
numbers in this package are that paper's.

Departures from the paper: linear layers have biases, which it omits for simplicity, and the
instance norm has one learned scale and shift. The authors' released model has both. The option
``microvolts``, which keeps a window's amplitude, is in neither. With ``norm=window``, layer
norm spans tokens and width together, as in the released model.
"""

import torch
from einops import einsum, rearrange, repeat
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, sinusoids, standardised
from omni_fm_epint import EpiNTOptions
from omni_fm_epint.dropout import Dropout

ROTARY_BASE = 10_000.0


def rotate(x: Tensor) -> Tensor:
    """Turn each adjacent pair of (..., position, value) by its position's angle (equation 11)."""
    positions, size = x.shape[-2:]
    theta = ROTARY_BASE ** (-torch.arange(0, size, 2, device=x.device) / size)
    angles = torch.arange(positions, device=x.device)[:, None] * theta
    cos, sin = angles.cos(), angles.sin()
    turns = rearrange([cos, sin, -sin, cos], "(i j) n p -> n p i j", i=2)
    # The block-diagonal matrix, as in the paper: one product moves less memory than many turns.
    blocks = turns[:, :, :, None] * torch.eye(size // 2, device=x.device)[:, None, :, None]
    return einsum(x, blocks.reshape(positions, size, size).to(x.dtype), "... n e, n e f -> ... n f")


def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Scaled dot-product attention over (..., position, value)."""
    if q.device.type != "cpu" or k.shape[-2] > 64:
        return functional.scaled_dot_product_attention(q, k, v)
    # On a CPU the fused kernel's backward pass is ten times slower for so few positions, and
    # softmax is quick only along a first axis.
    scores = (q @ k.mT * q.shape[-1] ** -0.5).movedim(-1, 0)
    return scores.softmax(dim=0).movedim(0, -1) @ v


def _at(x: Tensor, wanted: Tensor | None) -> Tensor:
    """Pick the positions (batch, wanted) from (batch, ..., position, value). None picks all."""
    if wanted is None:
        return x
    index = wanted.view(len(x), *[1] * (x.ndim - 3), -1, 1)
    return x.gather(-2, index.expand(*x.shape[:-2], -1, x.shape[-1]))


class Embedding(nn.Module):
    """Instance norm, patches, their projection and the class token (section 4.4)."""

    def __init__(self, options: EpiNTOptions, tokens: int) -> None:
        super().__init__()
        self.patch, self.microvolts = options.patch, options.microvolts
        self.positions = options.positions
        self.scale = nn.Parameter(torch.ones(1))
        self.shift = nn.Parameter(torch.zeros(1))
        self.projection = nn.Linear(options.patch, options.width)
        self.class_token = nn.Parameter(0.02 * torch.randn(options.width))
        if self.positions == "learned":
            self.learned_positions = nn.Parameter(0.02 * torch.randn(tokens, options.width))

    def patches(self, signals: Tensor) -> Tensor:
        """Standardise each window, and cut it into (batch, patches, samples)."""
        return rearrange(standardised(signals, self.microvolts), "b 1 (n l) -> b n l", l=self.patch)

    def forward(self, patches: Tensor) -> Tensor:
        return self.projection(patches * self.scale + self.shift)

    def sequence(self, tokens: Tensor) -> Tensor:
        """Put the class token first, and add the positions unless attention has them."""
        first = repeat(self.class_token, "d -> b 1 d", b=tokens.shape[0])
        tokens = torch.cat([first.to(tokens.dtype), tokens], dim=1)
        if self.positions == "rotary":
            return tokens
        return tokens + (
            self.learned_positions if self.positions == "learned" else sinusoids(tokens)
        )


class Attention(nn.Module):
    """Multi-head self-attention, by default with rotary positions (equations 12 and 13)."""

    def __init__(self, options: EpiNTOptions) -> None:
        super().__init__()
        self.heads, self.rotary = options.heads, options.positions == "rotary"
        self.qkv = nn.Linear(options.width, 3 * options.width)
        self.output = nn.Linear(options.width, options.width)

    def forward(self, x: Tensor, wanted: Tensor | None = None) -> Tensor:
        split = self.qkv(x).chunk(3, dim=-1)
        q, k, v = (rearrange(part, "b n (h e) -> b h n e", h=self.heads) for part in split)
        if self.rotary:
            q, k = rotate(q), rotate(k)
        return self.output(rearrange(attend(_at(q, wanted), k, v), "b h n e -> b n (h e)"))


class Layer(nn.Module):
    """One post-norm Transformer layer (equations 7 to 9)."""

    def __init__(self, options: EpiNTOptions, tokens: int) -> None:
        super().__init__()
        hidden = options.feedforward or 4 * options.width
        span = [tokens, options.width] if options.norm == "window" else [options.width]
        self.attention = Attention(options)
        self.attention_norm = nn.LayerNorm(span)
        self.expand = nn.Linear(options.width, hidden)
        self.contract = nn.Linear(hidden, options.width)
        self.output_norm = nn.LayerNorm(span)
        self.dropout = Dropout(options.dropout)

    def forward(self, x: Tensor, wanted: Tensor | None = None) -> Tensor:
        """Return the states at the ``wanted`` positions, which attend to all."""
        if wanted is not None and self.output_norm.weight.ndim > 1:  # the norm needs them all
            return _at(self.forward(x), wanted)
        x = self.attention_norm(_at(x, wanted) + self.dropout(self.attention(x, wanted)))
        hidden = self.dropout.after_relu(self.expand(rearrange(x, "b n d -> (b n) d")))
        return self.output_norm(x + self.dropout(self.contract(hidden).view_as(x)))


class EpiNT(Encoder):
    """The embedding is the class token's last state.

    It takes any whole number of patches, unless its positions or its norm have a weight for each.
    """

    def __init__(self, options: EpiNTOptions, shape: WindowShape) -> None:
        super().__init__()
        self.dim = options.width
        patches = max(1, shape.samples // options.patch)
        fixed = options.positions == "learned" or options.norm == "window"
        self.needs = InputNeeds(
            samples=patches * options.patch if fixed else None, samples_multiple=options.patch
        )
        self.embedding = Embedding(options, 1 + patches)
        self.transformer = nn.ModuleList(Layer(options, 1 + patches) for _ in range(options.layers))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        states = self.encode(self.embedding(self.embedding.patches(signals)))
        return Encoded(tokens=states[:, 1:], embedding=states[:, 0])

    def encode(self, tokens: Tensor, wanted: Tensor | None = None) -> Tensor:
        """Run the Transformer on embedded patches, (batch, patches, width).

        It returns the last states at the ``wanted`` positions, of which 0 is the class token's.
        Nothing depends on the last layer's other states, so they are not computed.
        """
        *layers, last = self.transformer
        states = self.embedding.sequence(tokens)
        for layer in layers:
            states = layer(states)
        return last(states, wanted)

    def layers(self) -> list[nn.Module]:
        return [self.embedding, *self.transformer]
