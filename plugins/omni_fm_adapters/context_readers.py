"""Read the windows of the adapter ``context``: as signals, or as a frozen encoder's embeddings.

A reader takes the positions of windows, and the *version* of each: plain, augmented, or with an
artefact. It returns a row of values for each window.
"""

from itertools import chain

import numpy as np
import torch

from omni_fm.extension import Examples, Fitting
from omni_fm_adapters.artefacts import with_artefact
from omni_fm_adapters.context_network import ContextNetwork
from omni_fm_adapters.context_options import ContextOptions
from omni_fm_adapters.neighbourhoods import AUGMENTED, WITH_ARTEFACT, ReadRows

_WINDOWS_AT_ONCE = 2**14
_WINDOWS_WITH_ARTEFACTS = 2**14


def signal_reader(windows: Examples) -> ReadRows:
    """Return a reader of the signals. It does not augment them, as the loss does that."""

    def read_rows(positions: np.ndarray, versions: np.ndarray) -> np.ndarray:
        signals, sfreqs = windows.read(positions)
        signals = signals.copy()
        for number in np.flatnonzero(versions == WITH_ARTEFACT):
            signals[number, 0] = with_artefact(signals[number, 0], sfreqs[number])
        return signals.reshape(len(positions), -1)

    return read_rows


def embedding_reader(
    network: ContextNetwork, options: ContextOptions | None, fitting: Fitting, windows: Examples
) -> ReadRows:
    """Embed each version that ``options`` ask for, and return a look-up of the standardised rows.

    Without ``options``, there is only the plain version. Only a sample of the first class gets an
    artefact, and those windows stand in for all.
    """
    plain = _standardised(network, fitting.embed(network.encoder, windows))
    by_version = {}
    if options and options.augment:
        embeddings = fitting.embed(network.encoder, windows, options.augment)
        by_version[AUGMENTED] = _standardised(network, embeddings)
    if options and options.artefacts and np.any(windows.targets == 0):
        embeddings = _embed_with_artefacts(network, windows, fitting.seed)
        by_version[WITH_ARTEFACT] = _standardised(network, embeddings)

    def read_rows(positions: np.ndarray, versions: np.ndarray) -> np.ndarray:
        rows = plain[positions]
        for version, version_rows in by_version.items():
            is_version = versions == version
            rows[is_version] = version_rows[positions[is_version] % len(version_rows)]
        return torch.from_numpy(rows).float().numpy()  # torch converts far faster than NumPy

    return read_rows


def _standardised(network: ContextNetwork, embeddings: np.ndarray) -> np.ndarray:
    """Standardise the embeddings, and return them in half precision to save memory."""
    rows = torch.empty(embeddings.shape, dtype=torch.half)
    pieces = torch.from_numpy(embeddings).split(_WINDOWS_AT_ONCE)
    for destination, piece in zip(rows.split(_WINDOWS_AT_ONCE), pieces, strict=True):
        destination[:] = network.standardise(piece.to(network.head.weight.device))
    return rows.numpy()


def _embed_with_artefacts(network: ContextNetwork, windows: Examples, seed: int) -> np.ndarray:
    """Add an artefact to some windows of the first class, and embed them in random order."""
    encoder = network.encoder.eval()
    device = next(chain(encoder.parameters(), network.parameters())).device

    @torch.inference_mode()
    def embed(signals: np.ndarray, sfreq: float) -> np.ndarray:
        signals = signals.copy()
        signals[:, 0] = [with_artefact(signal, sfreq) for signal in signals[:, 0]]
        sfreqs = torch.full([len(signals)], sfreq, device=device)
        return encoder.embed(torch.tensor(signals, device=device), sfreqs).float().cpu().numpy()

    rng = np.random.default_rng([seed, *b"artefacts"])
    positions = rng.permutation(np.flatnonzero(windows.targets == 0))[:_WINDOWS_WITH_ARTEFACTS]
    return rng.permutation(windows.select(np.sort(positions)).map(embed))
