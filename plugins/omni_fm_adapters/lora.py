"""Low-rank adaptation (Hu et al., 2021): W + (alpha / rank) B A, where only A and B are trained.

The change is added into W at the end, so the saved model is a plain one, and as fast.
"""

from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from omni_fm.extension import Classifier, Fitting, InputError, listing
from omni_fm_adapters import LoraOptions
from omni_fm_adapters.gradient import Full


class LowRank(nn.Module):
    def __init__(self, weight: Tensor, options: LoraOptions) -> None:
        super().__init__()
        inputs = weight[0].numel()
        self.a = nn.Parameter((2 * torch.rand(options.rank, inputs) - 1) * inputs**-0.5)
        self.b = nn.Parameter(torch.zeros(len(weight), options.rank))
        self.scale = options.alpha / options.rank

    def forward(self, weight: Tensor) -> Tensor:
        return weight + self.scale * (self.b @ self.a).view_as(weight).to(weight.dtype)


class Lora(Full):
    options: LoraOptions

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        matrices = {
            name: (module, key)
            for name, module in classifier.encoder.requires_grad_(False).named_modules()
            if (key := _matrix_of(module))
            # A matrix under a constraint of its own could not take the change in at the end.
            and not parametrize.is_parametrized(module)
        }
        matches = {p: [n for n in matrices if fnmatchcase(n, p)] for p in self.options.modules}
        if idle := [pattern for pattern, names in matches.items() if not names]:
            raise InputError(
                f"adapter.modules: {idle[0]} matches no linear or convolutional layer. "
                f"The encoder has {listing(matrices, 12) or 'none'}, and * is a wildcard."
            )
        chosen = [
            matrices[name] for name in matrices if any(name in own for own in matches.values())
        ]
        for module, key in chosen:
            change = LowRank(getattr(module, key), self.options)
            parametrize.register_parametrization(module, key, change)
        super().fit(classifier, fitting)
        for module, key in chosen:
            parametrize.remove_parametrizations(module, key)


def _matrix_of(module: nn.Module) -> str | None:
    if isinstance(module, nn.MultiheadAttention) and module.in_proj_weight is not None:
        return "in_proj_weight"  # the queries, keys and values, which have no Linear of their own
    return "weight" if isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d) else None
