"""Provide two building blocks that many encoders need: input scaling and position encodings."""

import torch
from einops import rearrange
from torch import Tensor
from torch.nn import functional


def standardised(signals: Tensor, microvolts: float | None = None) -> Tensor:
    """Remove the mean of each channel of each window, and scale it.

    Parameters
    ----------
    signals : Tensor, shape (..., n_times)
        The signal, in µV.
    microvolts : float or None
        A fixed scale in µV to divide by, which keeps differences in amplitude. If None, each
        channel of each window is divided by its standard deviation.

    Returns
    -------
    Tensor of float32, shape (..., n_times)
        The scaled signal. A flat signal becomes zero.

    Examples
    --------
    >>> import torch
    >>> from omni_fm.extension import standardised
    >>> standardised(torch.tensor([0.0, 100.0, 200.0]), microvolts=50)
    tensor([-2.,  0.,  2.])
    """
    signals = signals.float()
    if microvolts:
        return (signals - signals.mean(dim=-1, keepdim=True)) / microvolts
    return functional.layer_norm(signals, signals.shape[-1:], eps=1e-5)


def sinusoids(tokens: Tensor) -> Tensor:
    """Compute the sinusoidal position encodings of Vaswani et al. (2017).

    Parameters
    ----------
    tokens : Tensor, shape (..., n_tokens, width)
        The tokens. Only their shape and their device are used.

    Returns
    -------
    Tensor, shape (n_tokens, width)
        The encodings, to add to the tokens. Even columns are sines, and odd columns are cosines.
    """
    n_tokens, width = tokens.shape[-2:]
    frequencies = 10_000.0 ** (-torch.arange(0, width, 2, device=tokens.device) / width)
    angles = torch.arange(n_tokens, device=tokens.device)[:, None] * frequencies
    return rearrange([angles.sin(), angles.cos()], "two n d -> n (d two)")[:, :width]
