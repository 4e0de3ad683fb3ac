"""Makes a model of braindecode an encoder: the embedding is what its ``final_layer`` would get."""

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
from omni_fm_models import options as o
from omni_fm_models.parts import flattened

HEAD = "final_layer"
_REMEDY = "Change the windows, model.arguments or model.channel_names."
OUTPUTS = 64  # the embedding's width, in the few models that classify before their final layer


class Bridge(Encoder):
    def __init__(self, options: o.Bridge, shape: WindowShape, remedy: str = _REMEDY) -> None:
        super().__init__()
        self.options = options
        self.needs = InputNeeds(channels=shape.channels, samples=shape.samples)
        kind = _class_of(options.network)
        arguments = _arguments(kind, options, shape)
        named = options.channel_names and "ch_names" in inspect.signature(kind.forward).parameters
        self._names = {"ch_names": options.channel_names} if named else {}
        try:
            with warnings.catch_warnings(action="ignore"):
                self.network = _headless(kind(**arguments))
                self._trace(shape)
        except InputError:
            raise
        except Exception as error:  # each model has its own way to refuse a shape
            reason = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(
                f"braindecode's {options.network} cannot take windows of {shape.channels} "
                f"channel(s) and {shape.samples} samples at {shape.sfreq:g} Hz with these options "
                f"({reason}). {remedy}"
            ) from None

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return flattened(
            self.network(standardised(signals, self.options.microvolts), **self._names)
        )

    def _trace(self, shape: WindowShape) -> None:
        """Run it once, to find the embedding's width, the layers' order and the idle parameters."""
        called: dict[nn.Module, None] = {}
        hooks = [
            module.register_forward_pre_hook(lambda own, _: called.setdefault(own))
            for module in self.network.modules()
        ]
        self.network.eval()
        with torch.inference_mode(False), torch.enable_grad(), torch.backends.cudnn.flags(False):
            signals = torch.linspace(0, 1e3, 2 * shape.channels * shape.samples).sin()
            output = self(signals.view(2, shape.channels, -1), torch.ones(2)).embedding
            trained = [p for p in self.parameters() if p.requires_grad]
            gradients = torch.autograd.grad(output.sum(), trained, allow_unused=True)
        self.network.train()
        for hook in hooks:
            hook.remove()
        # Several ranks would wait for ever for the gradient of a parameter that has none.
        for parameter, gradient in zip(trained, gradients, strict=True):
            parameter.requires_grad_(gradient is not None)
        self.dim = output.shape[1]
        self._layers = _grouped(self.network, list(called))

    def layers(self) -> list[nn.Module]:
        return self._layers

    def load_pretrained(self) -> str | None:
        if not (source := self.options.weights):
            return None
        renamed = getattr(self.network, "mapping", None) or {}
        tensors = {renamed.get(key, key): value for key, value in read_weights(source).items()}
        tensors = {key: value for key, value in tensors.items() if key.split(".")[0] != HEAD}
        remedy = "Give the windows and the model.arguments that it was trained with."
        load_strictly(self.network, tensors, source, remedy)
        return source


def _class_of(name: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            from braindecode.models.util import models_dict
    except ImportError as error:
        raise missing_extra("This encoder", "braindecode", error) from None
    if name not in models_dict:
        raise InputError(f"model.network: {unknown('model of braindecode', name, models_dict)}")
    return models_dict[name]


def _arguments(kind: Any, options: o.Bridge, shape: WindowShape) -> dict[str, Any]:
    known = inspect.signature(kind.__init__).parameters
    given = options.arguments | ({} if options.dropout is None else {"drop_prob": options.dropout})
    if strange := [key for key in given if key not in known]:
        what = f"argument of {options.network}"
        raise InputError(f"model.arguments: {unknown(what, strange[0], known.keys() - {'self'})}")
    ours = {"n_chans": shape.channels, "n_times": shape.samples, "sfreq": shape.sfreq}
    if options.channel_names:
        ours["chs_info"] = _channels(options.channel_names, shape)
    return {"n_outputs": OUTPUTS} | given | ours


def _channels(names: list[str], shape: WindowShape) -> Any:
    import mne

    if not shape.channels == len(names) == len(set(names)):
        raise InputError(
            f"model.channel_names should name each of {shape.channels} channel(s) once."
        )
    info = mne.create_info(names, shape.sfreq, "eeg")
    with warnings.catch_warnings(action="ignore"):
        builtin = mne.channels.get_builtin_montages()
        montage = "colin27_1005" if "colin27_1005" in builtin else "standard_1005"
        return info.set_montage(montage, match_case=False, on_missing="ignore")["chs"]


class _Slot(nn.Module):
    """Stands for a head. The mean of several then holds all their inputs side by side."""

    def __init__(self, number: int, count: int) -> None:
        super().__init__()
        self.number, self.count = number, count

    def forward(self, x: Tensor, *_: object) -> Tensor:
        x, others = self.count * x.flatten(1), (self.number, self.count - 1 - self.number)
        return functional.pad(x, [slots * x.shape[1] for slots in others])


def _headless(network: nn.Module) -> nn.Module:
    head = getattr(network, HEAD)
    count = len(head) if isinstance(head, nn.ModuleList) else 0
    slots = nn.ModuleList(_Slot(number, count) for number in range(count))
    setattr(network, HEAD, slots or _Slot(0, 1))
    return network


class _Layer(nn.Module):
    """Some parts of a network, which that network calls."""

    def __init__(self, modules: list[nn.Module], loose: list[nn.Parameter]) -> None:
        super().__init__()
        self.parts, self.loose = nn.ModuleList(modules), nn.ParameterList(loose)


def _grouped(network: nn.Module, called: list[nn.Module]) -> list[nn.Module]:
    """Order the children by their first call. One that trains nothing joins the one before."""
    turn = {module: number for number, module in enumerate(called)}
    children = sorted(
        network.children(), key=lambda c: min(turn.get(part, len(turn)) for part in c.modules())
    )
    groups: list[list[nn.Module]] = [[]]
    for child in children:
        if _trains(child) and any(map(_trains, groups[-1])):
            groups.append([])
        groups[-1].append(child)
    loose = list(network.parameters(recurse=False))
    return [
        group[0]
        if len(group) == 1 and (number or not loose)
        else _Layer(group, [] if number else loose)
        for number, group in enumerate(groups)
    ]


def _trains(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
