"""Define the EpiNT encoder, a Transformer over the patches of one channel.

A window is standardised and cut into patches of equal length. Each patch is projected to a token, a
learned class token is put first, and Transformer layers process the sequence. A position is a
token's index in that sequence. The option ``positions`` chooses how positions are encoded: rotary,
learned or sinusoidal.

The model is from Zhang, Yu, Gan et al. (2025), "Cross-Modal Epileptic Signal Harmonization:
Frequency Domain Mapping Quantization for Pre-training a Unified Neurophysiological Transformer".
All section and equation numbers in this package refer to that paper.

Departures from the paper:

- Linear layers have biases, which the paper omits for simplicity, and the instance norm has one
  learned scale and shift. The authors' released model has both.
- The option ``microvolts`` keeps a window's amplitude. Neither the paper nor that model has it.
- With ``norm=window``, layer norm covers all tokens together, as in the released model.
"""

import torch
from einops import einsum, rearrange, repeat
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, sinusoids, standardised
from omni_fm_epint import EpiNTOptions
from omni_fm_epint.dropout import Dropout

ROTARY_BASE = 10_000.0
TOKEN_INIT_SD = 0.02  # the SD of the initial values of learned tokens and positions
_MAX_TOKENS_FOR_PLAIN_ATTENTION = 64


def rotate(x: Tensor) -> Tensor:
    """Apply the rotary position encoding (equation 11).

    Each pair of adjacent values is rotated by an angle that grows with the position.

    Parameters
    ----------
    x : Tensor, shape (..., n_tokens, head_size)
        Queries or keys.

    Returns
    -------
    Tensor, shape (..., n_tokens, head_size)
    """
    n_tokens, head_size = x.shape[-2:]
    n_pairs = head_size // 2
    theta = ROTARY_BASE ** (-torch.arange(0, head_size, 2, device=x.device) / head_size)
    angles = torch.arange(n_tokens, device=x.device)[:, None] * theta  # (n_tokens, n_pairs)
    cos, sin = angles.cos(), angles.sin()
    # One 2 × 2 rotation for each position and pair: (n_tokens, n_pairs, 2, 2).
    rotations = rearrange([cos, sin, -sin, cos], "(i j) position pair -> position pair i j", i=2)

    # Put the 2 × 2 rotations on the diagonal of one matrix for each position, as in the paper.
    # One matrix product moves less memory than rotating each pair separately.
    diagonal = torch.eye(n_pairs, device=x.device)[:, None, :, None]  # (n_pairs, 1, n_pairs, 1)
    # blocks[position, p, :, q, :] is the rotation of pair p if p == q, and is zero otherwise.
    blocks = rotations[:, :, :, None] * diagonal  # (n_tokens, n_pairs, 2, n_pairs, 2)
    matrices = blocks.reshape(n_tokens, head_size, head_size)
    return einsum(x, matrices.to(x.dtype), "... position i, position i j -> ... position j")


def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Compute scaled dot-product attention on tensors of shape (..., n_tokens, head_size)."""
    if q.device.type != "cpu" or k.shape[-2] > _MAX_TOKENS_FOR_PLAIN_ATTENTION:
        return functional.scaled_dot_product_attention(q, k, v)
    # On a CPU, the backward pass of torch's fused kernel is ten times slower for so few tokens.
    # Softmax is fast only along the first axis there, so the keys' axis is moved to the front.
    scores = (q @ k.mT * q.shape[-1] ** -0.5).movedim(-1, 0)
    return scores.softmax(dim=0).movedim(0, -1) @ v


def _select_positions(x: Tensor, positions: Tensor | None) -> Tensor:
    """Take the tokens at ``positions`` (batch, n_outputs) from ``x`` (batch, ..., n_tokens, size).

    The result is (batch, ..., n_outputs, size). If ``positions`` is None, all tokens are returned.
    """
    if positions is None:
        return x
    middle_axes = [1] * (x.ndim - 3)  # the axis of the attention heads, if x has one
    index = positions.view(len(x), *middle_axes, -1, 1)  # (batch, ..., n_outputs, 1)
    index = index.expand(*x.shape[:-2], -1, x.shape[-1])  # the shape of the result
    return x.gather(-2, index)


class Embedding(nn.Module):
    """Turn windows into the Transformer's input sequence (section 4.4).

    There are three steps, so that pretraining can mask tokens between them: ``cut_patches``,
    ``forward`` and ``build_sequence``.
    """

    def __init__(self, options: EpiNTOptions, n_tokens: int) -> None:
        super().__init__()
        self.patch_length = options.patch
        self.microvolts = options.microvolts
        self.position_encoding = options.positions
        self.scale = nn.Parameter(torch.ones(1))
        self.shift = nn.Parameter(torch.zeros(1))
        self.projection = nn.Linear(options.patch, options.width)
        self.class_token = nn.Parameter(TOKEN_INIT_SD * torch.randn(options.width))
        if self.position_encoding == "learned":
            initial_positions = TOKEN_INIT_SD * torch.randn(n_tokens, options.width)
            self.learned_positions = nn.Parameter(initial_positions)

    def cut_patches(self, signals: Tensor) -> Tensor:
        """Standardise (batch, 1, time), and cut it into (batch, patches, patch_length)."""
        return rearrange(
            standardised(signals, self.microvolts),
            "batch 1 (patch sample) -> batch patch sample",
            sample=self.patch_length,
        )

    def forward(self, patches: Tensor) -> Tensor:
        """Project standardised patches to tokens, of shape (batch, patches, width)."""
        return self.projection(patches * self.scale + self.shift)

    def build_sequence(self, tokens: Tensor) -> Tensor:
        """Put the class token first and encode the positions: (batch, 1 + patches, width)."""
        class_tokens = repeat(self.class_token, "width -> batch 1 width", batch=tokens.shape[0])
        tokens = torch.cat([class_tokens.to(tokens.dtype), tokens], dim=1)
        if self.position_encoding == "learned":
            return tokens + self.learned_positions
        if self.position_encoding == "sinusoidal":
            return tokens + sinusoids(tokens)
        return tokens  # Attention applies the rotary positions.


class Attention(nn.Module):
    """Multi-head self-attention, by default with rotary positions (equations 12 and 13)."""

    def __init__(self, options: EpiNTOptions) -> None:
        super().__init__()
        self.heads = options.heads
        self.rotary = options.positions == "rotary"
        self.qkv = nn.Linear(options.width, 3 * options.width)
        self.output = nn.Linear(options.width, options.width)

    def forward(self, x: Tensor, output_positions: Tensor | None = None) -> Tensor:
        """Attend to all tokens of ``x``, from those at ``output_positions`` (None means all)."""
        q, k, v = (
            rearrange(values, "batch token (head size) -> batch head token size", head=self.heads)
            for values in self.qkv(x).chunk(3, dim=-1)
        )
        if self.rotary:
            q, k = rotate(q), rotate(k)
        attended = attend(_select_positions(q, output_positions), k, v)
        return self.output(rearrange(attended, "batch head token size -> batch token (head size)"))


class Layer(nn.Module):
    """One post-norm Transformer layer (equations 7 to 9)."""

    def __init__(self, options: EpiNTOptions, n_tokens: int) -> None:
        super().__init__()
        hidden_size = options.feedforward or 4 * options.width
        self.norm_covers_window = options.norm == "window"
        norm_shape = [n_tokens, options.width] if self.norm_covers_window else [options.width]
        self.attention = Attention(options)
        self.attention_norm = nn.LayerNorm(norm_shape)
        self.expand = nn.Linear(options.width, hidden_size)
        self.contract = nn.Linear(hidden_size, options.width)
        self.output_norm = nn.LayerNorm(norm_shape)
        self.dropout = Dropout(options.dropout)

    def forward(self, x: Tensor, output_positions: Tensor | None = None) -> Tensor:
        """Map ``x`` (batch, n_tokens, width) to new states (batch, n_outputs, width).

        Only the states at ``output_positions`` (batch, n_outputs) are returned, or all states if
        it is None. Each of them still attends to every token.
        """
        if output_positions is not None and self.norm_covers_window:
            # This norm needs the states of all tokens, so none can be skipped.
            return _select_positions(self.forward(x), output_positions)
        residual = _select_positions(x, output_positions)
        x = self.attention_norm(residual + self.dropout(self.attention(x, output_positions)))
        rows = rearrange(x, "batch token width -> (batch token) width")
        # after_relu applies both the ReLU and the dropout, in one step.
        hidden = self.dropout.after_relu(self.expand(rows))
        return self.output_norm(x + self.dropout(self.contract(hidden).view_as(x)))


class EpiNT(Encoder):
    """Embed a single-channel window as the final state of a Transformer's class token.

    A window may have any whole number of patches. With ``positions=learned`` or ``norm=window``
    there are weights for each position, so the length is fixed when the encoder is built.

    Parameters
    ----------
    options : EpiNTOptions
    shape : WindowShape
        The windows that the encoder is built for. Only their length is used.
    """

    def __init__(self, options: EpiNTOptions, shape: WindowShape) -> None:
        super().__init__()
        self.dim = options.width
        n_patches = max(1, shape.samples // options.patch)
        n_tokens = 1 + n_patches  # with the class token
        length_is_fixed = options.positions == "learned" or options.norm == "window"
        self.needs = InputNeeds(
            samples=n_patches * options.patch if length_is_fixed else None,
            samples_multiple=options.patch,
        )
        self.embedding = Embedding(options, n_tokens)
        self.transformer = nn.ModuleList(Layer(options, n_tokens) for _ in range(options.layers))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        patches = self.embedding.cut_patches(signals)
        states = self.encode(self.embedding(patches))
        return Encoded(tokens=states[:, 1:], embedding=states[:, 0])

    def encode(self, tokens: Tensor, output_positions: Tensor | None = None) -> Tensor:
        """Run the Transformer on the patches' tokens.

        Parameters
        ----------
        tokens : Tensor, shape (batch, patches, width)
        output_positions : Tensor, shape (batch, n_outputs), optional
            The positions whose final states are needed, by default all. Position 0 is the class
            token, and position 1 is the first patch. The last layer skips the others.

        Returns
        -------
        Tensor, shape (batch, n_outputs, width)
        """
        *earlier_layers, last_layer = self.transformer
        states = self.embedding.build_sequence(tokens)
        for layer in earlier_layers:
            states = layer(states)
        return last_layer(states, output_positions)

    def layers(self) -> list[nn.Module]:
        return [self.embedding, *self.transformer]
