"""Provide what the checks of encoders, objectives and adapters share.

These plugins all make torch modules, so they need the same test windows and the same tests of their
gradients and of loading their weights. An *objective* is a training loss around an encoder, and an
*adapter* is a method of fitting an encoder to a task, such as a linear probe.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omni_fm.authoring.candidate import require
from omni_fm.extension.encoder import Encoded, Encoder
from omni_fm.extension.errors import listing
from omni_fm.extension.input_needs import InputNeeds, WindowShape
from omni_fm.extension.networks import Loss
from omni_fm.extension.parts import standardised
from omni_fm.shards.context import channel_statistics, with_context
from omni_fm.simulation.windows import simulate_windows

# The windows that the checks build an encoder for.
WINDOW_SHAPE = WindowShape(channels=1, samples=1024, sfreq=256.0)


class StandInEncoder(Encoder):
    """A tiny encoder for checking adapters, and objectives that no installed recipe uses."""

    def __init__(self) -> None:
        super().__init__()
        self.dim = 16
        self.needs = InputNeeds()
        self.patches = nn.Conv1d(1, self.dim, kernel_size=32, stride=32)
        self.mix = nn.Linear(self.dim, self.dim)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        patches = self.patches(standardised(signals, 100)).mT  # (batch, patches, dim)
        tokens = self.mix(patches.relu())
        return Encoded(tokens, tokens.mean(dim=1))

    def layers(self) -> list[nn.Module]:
        return [self.patches, self.mix]


def make_windows(
    encoder: Encoder, n_windows: int, offset: float = 0, flat: bool = False
) -> tuple[Tensor, Tensor]:
    """Simulate windows that the encoder accepts. The same arguments give the same windows.

    Parameters
    ----------
    encoder : Encoder
        Its ``needs`` decide the channels, the length and the sampling rate.
    n_windows : int
        The number of windows.
    offset : float
        A constant to add to the signal, in µV.
    flat : bool
        Make the second window 0 µV throughout, and the third 250 µV.

    Returns
    -------
    signals : Tensor, shape (n_windows, n_channels, n_times)
        Signal in µV.
    sfreq : Tensor, shape (n_windows,)
        Sampling rates in Hz.
    """
    needs = encoder.needs
    sfreq = needs.sfreq or WINDOW_SHAPE.sfreq
    multiple = needs.samples_multiple
    n_times = needs.samples or max(multiple, WINDOW_SHAPE.samples // multiple * multiple)
    windows = simulate_windows(n_windows, needs.channels, n_times) + np.float32(offset)
    needs.check(windows.shape[1], n_times, sfreq)
    if flat:
        windows[1] = 0
        windows[2] = 250
    if needs.context:
        # The encoder wants a second row, with statistics of the window's whole channel. Here all
        # windows count as one channel.
        channel_numbers = np.zeros(n_windows, int)
        statistics = channel_statistics([(channel_numbers, windows)], channels=1)
        windows = with_context(windows, statistics)
    return torch.from_numpy(windows), torch.full([n_windows], sfreq)


def require_gradients(network: nn.Module, when: str = "") -> None:
    """Require that a backward pass has given every trainable parameter a finite gradient.

    ``when`` describes the input for the message, as in ``" for flat windows"``.
    """
    missing = []
    not_finite = []
    for name, parameter in network.named_parameters():
        if not parameter.requires_grad:
            continue
        if parameter.grad is None:
            missing.append(name)
        elif not parameter.grad.isfinite().all():
            not_finite.append(name)
    require(
        not missing,
        f"No gradient reaches {listing(missing)}. Training on several ranks needs a gradient for "
        "every trained parameter in every step. Use the parameter, remove it, or call "
        "requires_grad_(False) on it.",
    )
    require(
        not not_finite,
        f"The gradient of {listing(not_finite, 3)} is not finite{when}. Add a small number inside "
        "each denominator, root and logarithm.",
    )


def require_same_when_loaded(original: nn.Module, rebuilt: nn.Module, *inputs: Any) -> None:
    """Require that a newly built network, given the original's weights, has the same output."""
    saved_state = original.state_dict()
    rebuilt_state = rebuilt.state_dict()
    shared_keys = saved_state.keys() & rebuilt_state.keys()
    differing_keys = [
        key
        for key in sorted(saved_state.keys() | rebuilt_state.keys())
        if key not in shared_keys or saved_state[key].shape != rebuilt_state[key].shape
    ]
    require(
        not differing_keys,
        f"A newly built network differs in {listing(differing_keys)}, so a saved model could not "
        "be loaded. Let the options alone decide the tensors and their shapes, and create every "
        "tensor when the network is built.",
    )
    rebuilt.load_state_dict(saved_state)
    require(
        torch.allclose(_evaluate(original, inputs), _evaluate(rebuilt, inputs), atol=1e-5),
        "A newly built network with the same state_dict gives another output. Keep each random or "
        "learnt tensor as a parameter or with register_buffer, and draw no random numbers in "
        "evaluation mode.",
    )


def _evaluate(network: nn.Module, inputs: tuple[Any, ...]) -> Tensor:
    """Return a classifier's logits or an objective's loss, in evaluation mode."""
    with torch.no_grad():
        output = network.eval()(*inputs)
    return output.value if isinstance(output, Loss) else output
