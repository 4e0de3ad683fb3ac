"""Build three encoders from the braindecode library, which the EpiNT paper compares with.

References:

- EEG Conformer: Song et al., IEEE Trans. Neural Syst. Rehabil. Eng. 31, 710-719 (2022).
- EEG-Inception: Santamaría-Vázquez et al., the same journal, 28, 2773-2782 (2020).
- ATCNet: Altaheri et al., IEEE Transactions on Industrial Informatics 19, 2249-2258 (2022).

Each function translates this project's options into the arguments of braindecode's class. It
returns a ``Bridge``, which is that model without its head.

Departures from the papers:

- Batch norm has torch's usual momentum, so that its running statistics settle in a short run.
- ATCNet's classification head, which fine-tuning adds, has no limit on the norm of its weights.
"""

from typing import Any

from torch import nn

from omni_fm.extension import WindowShape
from omni_fm_models.bridge import Bridge
from omni_fm_models.convolutional_options import (
    AtcNetOptions,
    BridgeOptions,
    ConformerOptions,
    InceptionOptions,
)
from omni_fm_models.options import ConvolutionalOptions

_BATCH_NORM_MOMENTUM = 0.1
_ATCNET_ATTENTION_DROPOUT = 0.5


def build_conformer(options: ConformerOptions, shape: WindowShape) -> Bridge:
    """Build EEG Conformer: convolutions, followed by a Transformer."""
    return _build_bridge(
        "EEGConformer",
        options,
        shape,
        n_filters_time=options.width,
        num_layers=options.layers,
        num_heads=options.heads,
        pool_time_stride=options.stride,
        drop_prob=options.dropout,
        att_drop_prob=options.dropout,
    )


def build_inception(options: InceptionOptions, shape: WindowShape) -> Bridge:
    """Build EEG-Inception: parallel convolutions at three time scales."""
    return _build_bridge(
        "EEGInceptionERP", options, shape, n_filters=options.filters, drop_prob=options.dropout
    )


def build_atcnet(options: AtcNetOptions, shape: WindowShape) -> Bridge:
    """Build ATCNet: convolutions, attention and a temporal convolutional network."""
    return _build_bridge(
        "ATCNet",
        options,
        shape,
        conv_block_n_filters=options.filters,
        n_windows=options.windows,
        conv_block_dropout=options.dropout,
        tcn_drop_prob=options.dropout,
        # With model.dropout=0, no dropout may remain anywhere.
        att_drop_prob=_ATCNET_ATTENTION_DROPOUT if options.dropout else 0.0,
    )


def _build_bridge(
    class_name: str, options: ConvolutionalOptions, shape: WindowShape, **arguments: Any
) -> Bridge:
    bridge_options = BridgeOptions(
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        network=class_name,
        arguments=arguments,
        microvolts=options.microvolts,
    )
    remedy = "Shard longer windows, or choose another encoder."
    encoder = Bridge(bridge_options, shape, remedy)
    for module in encoder.modules():
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            module.momentum = _BATCH_NORM_MOMENTUM
    return encoder
