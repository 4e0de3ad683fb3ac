"""Check the contract of objectives.

An *objective* is a pretraining loss around an encoder. Its loss must not depend on how a batch is
cut over the *ranks*, the processes that train together. The name of a check's function is the title
that users see.

A *recipe* is a YAML file with the settings of a run. An objective's ``batch_needs`` may ask for
*groups* of windows from one recording or subject, and for *partners*: a related second window for
each window.
"""

from dataclasses import replace
from typing import Any

import torch

from omni_fm.authoring.candidate import Candidate, ChecksByKind, require
from omni_fm.authoring.network_checks import (
    WINDOW_SHAPE,
    StandInEncoder,
    make_windows,
    require_gradients,
    require_same_when_loaded,
)
from omni_fm.extension import registry
from omni_fm.extension.batch import Batch
from omni_fm.extension.encoder import Encoder
from omni_fm.extension.networks import Loss, Objective
from omni_fm.extension.options import Choice
from omni_fm.models.network import encoder_of
from omni_fm.ranks import Ranks
from omni_fm.recipes import layers
from omni_fm.training.global_batch import with_global_gather


def _smallest_recipe_with(objective_name: str) -> tuple[Choice, Choice] | None:
    """Return the model and the objective of an installed recipe that uses this objective."""
    recipes = layers.shipped_names("recipes/pretrain")
    tiny_then_small = sorted(recipes, key=lambda name: ("tiny" not in name, "small" not in name))
    for recipe in tiny_then_small:
        try:
            values = layers.load("recipes/pretrain", recipe)
            model = Choice.model_validate(values["model"])
            objective = Choice.model_validate(values["objective"])
        except (ValueError, KeyError):  # another check reports a broken recipe
            continue
        if objective.name == objective_name:
            return model, objective
    return None


def _build_objective(candidate: Candidate) -> Objective:
    """Build the objective as its smallest recipe does, or else around a stand-in encoder."""
    encoder: Encoder = StandInEncoder()
    options: dict[str, Any] = {}
    if recipe_choices := _smallest_recipe_with(candidate.entry.registration.name):
        model_choice, objective_choice = recipe_choices
        encoder = registry.build("encoder", model_choice, WINDOW_SHAPE)
        options.update(objective_choice.options)
    options.update(candidate.options)
    objective = replace(candidate, options=options).build(Objective, encoder)
    require(
        any(module is encoder for module in objective.modules())
        and encoder_of(objective) is encoder,
        "The objective should keep the encoder that it is given, as self.encoder, before any other "
        "encoder. Fine-tuning takes that one from the model folder.",
    )
    return objective


def _make_batch(objective: Objective, n_groups: int, flat: bool = False) -> Batch:
    """Make a batch with the groups of windows and the partner windows that the objective needs."""
    n_windows = n_groups * objective.batch_needs.group_size
    signals, sfreq = make_windows(encoder_of(objective), n_windows, flat=flat)
    # As in training, seeds are 2**32 apart, and no partner shares one with a window.
    seeds = torch.arange(n_windows) << 32
    partners = {
        name: Batch(signals.roll(number, dims=-1), sfreq, seeds + (number << 48))
        for number, name in enumerate(objective.batch_needs.partners, start=1)
    }
    return Batch(signals, sfreq, seeds, others=partners)


def _trains_every_parameter_on_flat_windows_in_bf16(candidate: Candidate) -> None:
    objective = _build_objective(candidate)
    batch = _make_batch(objective, 4, flat=True)
    batch.signals[3, :, :-10] = 0  # a window that is flat except for its last samples
    with torch.autocast("cpu", torch.bfloat16):
        loss = objective(batch)
    require(
        isinstance(loss, Loss)
        and all(term.ndim == 0 for term in (loss.value, *loss.scalars.values())),
        "forward() should return Loss(value), where the value and each scalar is one number.",
    )
    require(
        loss.value.isfinite(),
        "Flat windows make the objective's loss NaN or infinite. Add a small number inside each "
        "denominator, root and logarithm.",
    )
    loss.value.backward()
    require_gradients(objective, " for flat windows")


def _does_not_depend_on_the_ranks(candidate: Candidate) -> None:
    objective = _build_objective(candidate).eval()
    batch = _make_batch(objective, 4)
    halves = [batch.part(number, 2) for number in range(2)]  # what two ranks would get
    if objective.batch_needs.gathers:
        single_rank = Ranks(rank=0, size=1, device=torch.device("cpu"))
        halves = with_global_gather(halves, len(batch), single_rank, objective)
    mean_of_halves = torch.stack([objective(half).value for half in halves]).mean()
    require(
        torch.allclose(objective(batch).value, mean_of_halves, rtol=1e-5, atol=1e-5),
        "A batch's loss is not the mean of the losses of its halves, so a run would depend on the "
        "number of ranks. Take a mean over windows, and draw random numbers with batch.masked, "
        "batch.uniform and batch.normal. To compare windows, use batch.gather and set "
        "batch_needs = BatchNeeds(gathers=True).",
    )


def _is_resumed_as_it_was_saved(candidate: Candidate) -> None:
    original = _build_objective(candidate)
    rebuilt = _build_objective(candidate)
    batch = _make_batch(original, 4)
    original(batch)  # a pass in training mode changes the running statistics
    require_same_when_loaded(original, rebuilt, batch)


CHECKS: ChecksByKind = {
    "objective": [
        _trains_every_parameter_on_flat_windows_in_bf16,
        _does_not_depend_on_the_ranks,
        _is_resumed_as_it_was_saved,
    ],
}
