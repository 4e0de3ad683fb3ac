"""Use any model of the braindecode library as an encoder.

A braindecode model is a classifier whose head is the attribute ``final_layer``. The bridge removes
that head. The embedding is then the flattened input that the head would have received.

braindecode is an optional dependency, so it is imported only when such an encoder is built.
"""

import inspect
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import (
    Encoded,
    Encoder,
    InputError,
    InputNeeds,
    WindowShape,
    load_strictly,
    missing_extra,
    read_weights,
    standardised,
    unknown,
)
from omni_fm_models.convolutional_options import BridgeOptions
from omni_fm_models.layers import as_one_token

_HEAD_ATTRIBUTE = "final_layer"
# A few models already classify before their final layer. For those, this is the embedding's size.
_N_OUTPUTS = 64
_DEFAULT_REMEDY = "Change the windows, model.arguments or model.channel_names."
_MAX_REASON_CHARACTERS = 200


class Bridge(Encoder):
    """A braindecode model without its head, for windows of one fixed shape.

    Parameters
    ----------
    options : BridgeOptions
        The name of the model's class, and the arguments of its constructor.
    shape : WindowShape
        The windows that the model is built for.
    remedy : str
        The advice that ends the error message if the model cannot take these windows.
    """

    def __init__(
        self, options: BridgeOptions, shape: WindowShape, remedy: str = _DEFAULT_REMEDY
    ) -> None:
        super().__init__()
        self.options = options
        self.needs = InputNeeds(channels=shape.channels, samples=shape.samples)
        model_class = _find_model_class(options.network)
        arguments = _constructor_arguments(model_class, options, shape)
        self._forward_arguments = _forward_arguments(model_class, options)
        try:
            with warnings.catch_warnings(action="ignore"):
                self.network = _remove_head(model_class(**arguments))
                self._trace(shape)
        except InputError:
            raise
        except Exception as error:  # the models refuse a shape with many kinds of exception
            one_line = " ".join(str(error).split())
            reason = one_line[:_MAX_REASON_CHARACTERS] or type(error).__name__
            raise InputError(
                f"braindecode's {options.network} cannot take windows of {shape.channels} "
                f"channel(s) and {shape.samples} samples at {shape.sfreq:g} Hz with these options "
                f"({reason}). {remedy}"
            ) from None

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, channels, time) in µV. The embedding is also the only token."""
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        scaled = standardised(signals, self.options.microvolts)
        return as_one_token(self.network(scaled, **self._forward_arguments))

    def _trace(self, shape: WindowShape) -> None:
        """Run the network once, to find ``dim``, the order of its layers and unused parameters."""
        call_order: dict[nn.Module, int] = {}

        def record_first_call(module: nn.Module, _inputs: object) -> None:
            call_order.setdefault(module, len(call_order))

        hooks = [
            module.register_forward_pre_hook(record_first_call) for module in self.network.modules()
        ]
        self.network.eval()
        with torch.inference_mode(False), torch.enable_grad(), torch.backends.cudnn.flags(False):
            # Any two windows that are not flat will do. A sine draws no random numbers.
            signals = torch.linspace(0, 1e3, 2 * shape.channels * shape.samples).sin()
            embedding = self(signals.view(2, shape.channels, -1), torch.ones(2)).embedding
            trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
            gradients = torch.autograd.grad(embedding.sum(), trainable, allow_unused=True)
        self.network.train()
        for hook in hooks:
            hook.remove()

        # Freeze the unused parameters. Distributed training would wait for their gradients forever.
        for parameter, gradient in zip(trainable, gradients, strict=True):
            parameter.requires_grad_(gradient is not None)
        self.dim = embedding.shape[1]
        self._layers = _group_into_layers(self.network, call_order)

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return self._layers

    def load_pretrained(self) -> str | None:
        """Load the checkpoint ``options.weights`` without its head, and return its name."""
        source = self.options.weights
        if not source:
            return None
        # Some braindecode models map the keys of published checkpoints to their current keys.
        new_keys = getattr(self.network, "mapping", None) or {}
        tensors = {}
        for saved_key, tensor in read_weights(source).items():
            key = new_keys.get(saved_key, saved_key)
            if key.split(".")[0] != _HEAD_ATTRIBUTE:
                tensors[key] = tensor
        remedy = "Use the window shape and the model.arguments that the weights were trained with."
        load_strictly(self.network, tensors, source, remedy)
        return source


def _find_model_class(name: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            from braindecode.models.util import models_dict
    except ImportError as error:
        raise missing_extra("This encoder", "braindecode", error) from None
    if name not in models_dict:
        raise InputError(f"model.network: {unknown('model of braindecode', name, models_dict)}")
    return models_dict[name]


def _constructor_arguments(
    model_class: Any, options: BridgeOptions, shape: WindowShape
) -> dict[str, Any]:
    """Check the user's arguments, and add those that describe the windows."""
    user_arguments = dict(options.arguments)
    if options.dropout is not None:
        user_arguments["drop_prob"] = options.dropout
    parameters = inspect.signature(model_class.__init__).parameters
    for key in user_arguments:
        if key not in parameters:
            problem = unknown(f"argument of {options.network}", key, parameters.keys() - {"self"})
            raise InputError(f"model.arguments: {problem}")

    window_arguments = {"n_chans": shape.channels, "n_times": shape.samples, "sfreq": shape.sfreq}
    if options.channel_names:
        window_arguments["chs_info"] = _channel_info(options.channel_names, shape)
    return {"n_outputs": _N_OUTPUTS} | user_arguments | window_arguments


def _forward_arguments(model_class: Any, options: BridgeOptions) -> dict[str, Any]:
    """Pass the channel names in each call, if the model's ``forward`` takes them."""
    if options.channel_names and "ch_names" in inspect.signature(model_class.forward).parameters:
        return {"ch_names": options.channel_names}
    return {}


def _channel_info(names: list[str], shape: WindowShape) -> Any:
    """Return MNE's ``info["chs"]``, with positions for the channels that have 10-05 names."""
    import mne

    if len(names) != shape.channels or len(set(names)) != len(names):
        raise InputError(
            f"model.channel_names should name each of {shape.channels} channel(s) once."
        )
    info = mne.create_info(names, shape.sfreq, "eeg")
    with warnings.catch_warnings(action="ignore"):
        # The name of the 10-05 montage depends on the version of MNE.
        builtin_montages = mne.channels.get_builtin_montages()
        montage = "colin27_1005" if "colin27_1005" in builtin_montages else "standard_1005"
        return info.set_montage(montage, match_case=False, on_missing="ignore")["chs"]


class _HeadPlaceholder(nn.Module):
    """Take the place of a head, and return the head's input, flattened.

    Some models, such as ATCNet, have several heads and average their outputs. So each placeholder
    multiplies its input by the number of heads, and pads it with zeros in the place of the other
    heads. The average is then the inputs of all the heads, side by side.
    """

    def __init__(self, head_index: int, n_heads: int) -> None:
        super().__init__()
        self.head_index = head_index
        self.n_heads = n_heads

    def forward(self, features: Tensor, *_: object) -> Tensor:
        features = self.n_heads * features.flatten(1)
        n_features = features.shape[1]
        heads_before = self.head_index
        heads_after = self.n_heads - 1 - self.head_index
        return functional.pad(features, [heads_before * n_features, heads_after * n_features])


def _remove_head(network: nn.Module) -> nn.Module:
    """Replace the network's head, or each of its heads, with a placeholder."""
    head = getattr(network, _HEAD_ATTRIBUTE)
    replacement: nn.Module
    if isinstance(head, nn.ModuleList) and len(head) > 0:
        n_heads = len(head)
        replacement = nn.ModuleList(_HeadPlaceholder(index, n_heads) for index in range(n_heads))
    else:
        replacement = _HeadPlaceholder(head_index=0, n_heads=1)
    setattr(network, _HEAD_ATTRIBUTE, replacement)
    return network


class _LayerGroup(nn.Module):
    """Hold modules and parameters that count as one layer. The group itself is never called."""

    def __init__(self, modules: list[nn.Module], parameters: list[nn.Parameter]) -> None:
        super().__init__()
        self.grouped_modules = nn.ModuleList(modules)
        self.grouped_parameters = nn.ParameterList(parameters)


def _group_into_layers(network: nn.Module, call_order: dict[nn.Module, int]) -> list[nn.Module]:
    """Arrange the network's children into layers, in the order in which they are first called."""
    never_called = len(call_order)

    def first_call(child: nn.Module) -> int:
        return min(call_order.get(module, never_called) for module in child.modules())

    # A child with nothing to train, such as an activation, joins the layer before it.
    groups: list[list[nn.Module]] = [[]]
    for child in sorted(network.children(), key=first_call):
        if _is_trainable(child) and any(_is_trainable(module) for module in groups[-1]):
            groups.append([])
        groups[-1].append(child)

    layers: list[nn.Module] = []
    for index, group in enumerate(groups):
        # Parameters that belong to no child, such as a class token, go into the first layer.
        parameters = list(network.parameters(recurse=False)) if index == 0 else []
        if len(group) == 1 and not parameters:
            layers.append(group[0])
        else:
            layers.append(_LayerGroup(group, parameters))
    return layers


def _is_trainable(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
