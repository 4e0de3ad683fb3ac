"""Define the network of the adapter ``context``, which judges windows across channels and time.

A *moment* is all channels at one onset, and a *state* is a short description of one window. The
logits of a window are the sum of two terms:

1. Its channel's evidence. This comes from its state, and from the mean and the spread of the same
   channel's states around it. It is what ranks the channels.
2. A term that all channels of the moment share. It comes from the mean and the maximum over the
   channels, so a few active channels among many still move it.

Only means, spreads and maxima are taken. So the order of the channels does not matter, and the
network has no position from which it could tell how long a recording is.
"""

import torch
from torch import Tensor, nn

from omni_fm.extension import ContextClassifier, Encoder
from omni_fm_adapters.context_options import ContextOptions

NEAR_SHARE = 1 / 3  # of the span, for the shorter of the two means
ROUNDING = 0.01  # seconds

_LEAST_SCALE = 1e-3  # of the largest, so that a nearly constant value is not blown up
_VARIANCE_FLOOR = 1e-3  # keeps the gradient of the square root finite


class Scaler(nn.Module):
    """Subtract a mean and divide by an SD, which are measured once before training."""

    mean: Tensor
    scale: Tensor

    def __init__(self, n_values: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(n_values))
        self.register_buffer("scale", torch.ones(n_values))

    def fit(self, values: Tensor) -> None:
        """Measure the mean and the SD of each column."""
        deviations = values.std(dim=0, correction=0)
        least_scale = _LEAST_SCALE * float(deviations.max()) or 1.0
        self.mean.copy_(values.mean(dim=0))
        self.scale.copy_(deviations.clamp(min=least_scale))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.scale


class ContextNetwork(ContextClassifier):
    """Classify each window from its own channel's neighbours, and from the other channels."""

    def __init__(self, encoder: Encoder, classes: int, options: ContextOptions) -> None:
        super().__init__(encoder, classes)
        self.lookahead = options.span / 2
        self.history = max(self.lookahead, options.baseline or 0)
        self.has_baseline = options.baseline is not None
        self.embedding_scaler = Scaler(encoder.dim)
        n_summaries = 5 if self.has_baseline else 4
        self.window_layers = nn.Sequential()
        self.channel_layer = nn.Sequential()
        self.is_linear = options.width is None
        if options.width is None:
            self.channel_layer.append(Scaler(n_summaries * encoder.dim))
            self.head = nn.Linear(n_summaries * encoder.dim, classes)
            self.moment_head = nn.Sequential(nn.Linear(n_summaries * encoder.dim, classes))
        else:
            width = options.width
            self.window_layers.extend(_two_layers(encoder.dim, 2 * width, width))
            self.channel_layer.extend([nn.Linear(n_summaries * width, width), nn.GELU()])
            self.head = nn.Linear(width, classes)
            self.moment_head = _two_layers(2 * width, width, classes)

    def standardise(self, embeddings: Tensor) -> Tensor:
        """Scale each value as in training, and compress the large ones that artefacts give."""
        values = self.embedding_scaler(embeddings)
        return values * torch.rsqrt(1 + values.abs() / 2)

    def describe(self, embeddings: Tensor) -> Tensor:
        return self.window_layers(self.standardise(embeddings))

    def classify_in_context(
        self, states: Tensor, present: Tensor, onsets: Tensor, wanted: slice
    ) -> Tensor:
        evidence, shared = self.logit_terms(states, present, onsets, wanted)
        return evidence + shared

    def logit_terms(
        self, states: Tensor, present: Tensor, onsets: Tensor, wanted: slice
    ) -> tuple[Tensor, Tensor]:
        """Return each channel's evidence, and the shared term, whose channel axis has length 1."""
        # The spread is a small difference of large numbers, so it needs float32.
        with torch.autocast(states.device.type, enabled=False):
            summaries = self.summaries(states.float(), present, onsets, wanted)
        features = self.channel_layer(summaries.to(states.dtype))
        is_present = present[:, wanted, :, None]
        pooled = (features * is_present).sum(dim=2) / is_present.sum(dim=2).clamp(min=1)
        if not self.is_linear:
            # GELU is never below -1, so an absent channel is never the maximum.
            maximum = features.masked_fill(~is_present, -1).amax(dim=2)
            pooled = torch.cat([pooled, maximum], dim=-1)
        return self.head(features), self.moment_head(pooled)[:, :, None]

    def summaries(self, states: Tensor, present: Tensor, onsets: Tensor, wanted: slice) -> Tensor:
        """Summarise each channel's states around each wanted moment, and join the summaries."""
        offsets = onsets[:, None, :] - onsets[:, wanted, None]  # (batch, wanted, moments)
        in_span = offsets.abs() <= self.lookahead + ROUNDING
        is_near = offsets.abs() <= NEAR_SHARE * self.lookahead + ROUNDING
        near_mean = _mean_over(is_near, states, present)
        span_mean = _mean_over(in_span, states, present)
        variance = _mean_over(in_span, states.square(), present) - span_mean.square()
        spread = (variance.clamp(min=0) + _VARIANCE_FLOOR).sqrt()
        summaries = [states[:, wanted], near_mean, span_mean, spread]
        if self.has_baseline:
            in_baseline = (offsets < 0) & ~in_span & (offsets >= -self.history - ROUNDING)
            # At the start of a stretch there is no baseline, and the difference is taken as 0.
            has_any = _mean_over(in_baseline, present[..., None].to(states.dtype), present)
            summaries.append(near_mean * has_any - _mean_over(in_baseline, states, present))
        return torch.cat(summaries, dim=-1)


def _two_layers(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, outputs))


def _mean_over(chosen: Tensor, values: Tensor, present: Tensor) -> Tensor:
    """Average each channel's values over the chosen moments at which it is present.

    ``chosen`` is a mask (batch, wanted, moments), and ``values`` is (batch, moments, channels, n)
    with zeros for absent windows. The mean of no window is 0.
    """
    weights = chosen.to(values.dtype)
    sums = torch.einsum("bwm,bmcn->bwcn", weights, values)
    counts = weights @ present.to(values.dtype)
    return sums / counts.clamp(min=1)[..., None]
