"""Fine-tune with low-rank adaptation (LoRA; Hu et al., 2021).

Each chosen weight matrix W of the encoder is replaced by ``W + (alpha / rank) * B @ A``. Only A, B
and the classifier's head are trained. After training, the update is merged into W, so the saved
model has the same parameters and speed as one that was fine-tuned in full.
"""

from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from omni_fm.extension import Classifier, Encoder, Fitting, InputError, listing
from omni_fm_adapters import LoraOptions
from omni_fm_adapters.gradient import Full

_MAX_MODULES_IN_MESSAGE = 12


class LowRankUpdate(nn.Module):
    """A torch parametrization that adds a trainable low-rank matrix to a weight.

    A convolution's kernel is treated as a matrix with one row for each output channel.
    """

    def __init__(self, weight: Tensor, options: LoraOptions) -> None:
        super().__init__()
        n_outputs = len(weight)
        n_inputs = weight[0].numel()
        # A is uniform within ±1 / sqrt(n_inputs). B is zero, so training starts from W itself.
        self.a = nn.Parameter((2 * torch.rand(options.rank, n_inputs) - 1) * n_inputs**-0.5)
        self.b = nn.Parameter(torch.zeros(n_outputs, options.rank))
        self.scale = options.alpha / options.rank

    def forward(self, weight: Tensor) -> Tensor:
        """Return the updated weight, in the shape and dtype of ``weight``."""
        update = (self.b @ self.a).view_as(weight).to(weight.dtype)
        return weight + self.scale * update


class Lora(Full):
    """Train a linear head together with low-rank updates to the frozen encoder's matrices.

    For each fold (one split of the data), fine-tuning calls the inherited ``build``, and then
    ``fit``.
    """

    options: LoraOptions

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Attach the updates, run the training loop, and merge the updates into the weights."""
        classifier.encoder.requires_grad_(False)
        matrices = _select_matrices(classifier.encoder, self.options.modules)
        for module, weight_name in matrices:
            update = LowRankUpdate(getattr(module, weight_name), self.options)
            parametrize.register_parametrization(module, weight_name, update)
        super().fit(classifier, fitting)
        for module, weight_name in matrices:
            # torch keeps the updated value when it removes a parametrization.
            parametrize.remove_parametrizations(module, weight_name)


def _select_matrices(encoder: Encoder, patterns: list[str]) -> list[tuple[nn.Module, str]]:
    """List the modules whose names match a pattern, each with the name of its weight matrix."""
    candidates = {}
    for module_name, module in encoder.named_modules():
        weight_name = _weight_matrix_name(module)
        # A module that is already parametrized, as by a limit on its norm, is skipped: the update
        # could not be merged into its weight at the end.
        if weight_name and not parametrize.is_parametrized(module):
            candidates[module_name] = (module, weight_name)

    for pattern in patterns:
        if not any(fnmatchcase(module_name, pattern) for module_name in candidates):
            available = listing(candidates, _MAX_MODULES_IN_MESSAGE) or "none"
            raise InputError(
                f"adapter.modules: {pattern} matches no linear or convolutional layer. "
                f"The encoder has {available}, and * is a wildcard."
            )
    return [
        matrix
        for module_name, matrix in candidates.items()
        if any(fnmatchcase(module_name, pattern) for pattern in patterns)
    ]


def _weight_matrix_name(module: nn.Module) -> str | None:
    """Return the name of the parameter that LoRA can update, or None if the module has none."""
    if isinstance(module, nn.MultiheadAttention) and module.in_proj_weight is not None:
        # torch keeps the query, key and value projections here, and not in a Linear.
        return "in_proj_weight"
    if isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d):
        return "weight"
    return None
