"""What must hold for every encoder and every objective."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from unittest import SkipTest

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.authoring.candidate import Candidate, Checks, require, require_instance
from omni_fm.extension import registry
from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.networks import (
    Classifier,
    Encoded,
    Encoder,
    InputNeeds,
    Loss,
    Objective,
    WindowShape,
)
from omni_fm.extension.options import Choice
from omni_fm.extension.parts import standardised
from omni_fm.models.network import encoder_of
from omni_fm.recipes import layers
from omni_fm.shards.context import channel_statistics, with_context
from omni_fm.simulation.windows import some_windows
from omni_fm.training.global_batch import connected
from omni_fm.training.ranks import Ranks

SHAPE = WindowShape(1, 1024, 256.0)


class StandIn(Encoder):
    """For trying an objective or an adapter that names no encoder."""

    def __init__(self) -> None:
        super().__init__()
        self.dim, self.needs = 16, InputNeeds()
        self.patches, self.mix = nn.Conv1d(1, self.dim, 32, 32), nn.Linear(self.dim, self.dim)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        tokens = self.mix(self.patches(standardised(signals, 100)).mT.relu())
        return Encoded(tokens, tokens.mean(dim=1))

    def layers(self) -> list[nn.Module]:
        return [self.patches, self.mix]


def _encoder(candidate: Candidate, channels: int = 1, **usual: Any) -> Encoder:
    if getattr(candidate.entry.registration.options, "TINY", None):
        usual["preset"] = "tiny"
    encoder = registry.build(
        "encoder", candidate.choice(**usual), SHAPE._replace(channels=channels)
    )
    require_instance(encoder, Encoder)
    require(
        isinstance(getattr(encoder, "needs", None), InputNeeds) and hasattr(encoder, "dim"),
        "In its constructor, set self.dim to the embedding's width, and self.needs = InputNeeds().",
    )
    return encoder


def _trainable(candidate: Candidate, **usual: Any) -> Encoder:
    if not list((encoder := _encoder(candidate, **usual)).parameters()):
        raise SkipTest("It has no weights.")
    return encoder


def _windows(
    encoder: Encoder, count: int, offset: float = 0, flat: bool = False
) -> tuple[Tensor, Tensor]:
    """With ``flat``, the second window is all 0, and the third another constant."""
    needs = encoder.needs
    step, sfreq = needs.samples_multiple, needs.sfreq or SHAPE.sfreq
    samples = needs.samples or max(step, SHAPE.samples // step * step)
    windows = some_windows(count, needs.channels, samples) + np.float32(offset)
    needs.check(windows.shape[1], samples, sfreq)
    if flat:
        windows[1], windows[2] = 0, 250
    if needs.context:
        windows = with_context(windows, channel_statistics([(np.zeros(count, int), windows)], 1))
    return torch.from_numpy(windows), torch.full([count], sfreq)


def require_gradients(network: nn.Module, when: str = "") -> None:
    trained = [(key, own) for key, own in network.named_parameters() if own.requires_grad]
    unused = [key for key, own in trained if own.grad is None]
    require(
        not unused,
        f"No gradient reaches {listing(unused)}. Several ranks need every trained parameter in "
        "every step: use it, remove it, or call requires_grad_(False) on it.",
    )
    broken = [key for key, own in trained if own.grad is not None and not own.grad.isfinite().all()]
    require(
        not broken,
        f"The gradient of {listing(broken, 3)} is not finite{when}. Add a small number under each "
        "division, root and logarithm.",
    )


def require_same_when_loaded(first: nn.Module, second: nn.Module, *inputs: Any) -> None:
    theirs, ours = first.state_dict(), second.state_dict()
    changed = [
        key
        for key in sorted(theirs.keys() | ours.keys())
        if key not in theirs or key not in ours or theirs[key].shape != ours[key].shape
    ]
    require(
        not changed,
        f"A new one differs in {listing(changed)}, so a saved model could not be loaded. Let the "
        "options alone decide the layout, and make every tensor when it is built.",
    )
    second.load_state_dict(theirs)
    with torch.no_grad():
        outputs = [own.eval()(*inputs) for own in (first, second)]
    saved, loaded = (own.value if isinstance(own, Loss) else own for own in outputs)
    require(
        torch.allclose(saved, loaded, atol=1e-5),
        "A new one with the same state_dict answers differently. Keep each tensor that is drawn or "
        "learnt as a parameter or with register_buffer, and draw nothing in evaluation mode.",
    )


def _gives_tokens_and_an_embedding(candidate: Candidate) -> None:
    # With one length alone, the number of tokens could equal the width by chance.
    for encoder, count in zip(_for_one_and_three_channels(candidate), (1, 2), strict=False):
        signals, sfreq = _windows(encoder, count)
        free = not (encoder.needs.samples or encoder.needs.piece)
        encoded = encoder.eval()(signals.repeat(1, 1, count if free else 1), sfreq)
        require(isinstance(encoded, Encoded), "forward should return Encoded(tokens, embedding).")
        tokens, embedding = encoded
        require(
            embedding.shape == (count, encoder.dim),
            f"A batch of {count} gives an embedding of shape {tuple(embedding.shape)}. It should "
            f"be ({count}, {encoder.dim}), as self.dim says.",
        )
        require(
            tokens.ndim == 3
            and len(tokens) == count
            and encoder.dim in (tokens.shape[2], tokens[0].numel()),
            f"A batch of {count} gives tokens of shape {tuple(tokens.shape)}. They should be "
            f"({count}, tokens, {encoder.dim}).",
        )


def _for_one_and_three_channels(candidate: Candidate) -> Iterable[Encoder]:
    """It may refuse one of the two."""
    built, refusal = [], None
    for channels in (1, 3):
        try:
            built.append(_encoder(candidate, channels))
        except InputError as error:
            refusal = error
    if refusal and not built:
        raise refusal
    return built


def _lists_each_parameter_in_one_layer(candidate: Candidate) -> None:
    for encoder in _for_one_and_three_channels(candidate):
        listed = [id(own) for layer in encoder.layers() for own in layer.parameters()]
        wrong = [key for key, own in encoder.named_parameters() if listed.count(id(own)) != 1]
        require(
            set(listed) <= set(map(id, encoder.parameters())),
            "layers() has modules that are not part of the encoder, and so would be neither "
            "trained nor saved. Keep a list of modules in an nn.ModuleList.",
        )
        require(
            not wrong,
            f"layers() should hold each parameter once, and does not for {listing(wrong)}. "
            "Freezing and layer-wise rates go by that list. Put a lone parameter into a module.",
        )
        require(
            all(list(layer.parameters()) for layer in encoder.layers()),
            "One of layers() has no parameter, so freezing by layer would count wrongly. Join it "
            "to its neighbour.",
        )


def _lists_its_layers_from_input_to_output(candidate: Candidate) -> None:
    encoder, called = _trainable(candidate), []
    for number, layer in enumerate(encoder.layers()):
        for module in (own for own in layer.modules() if list(own.parameters())):
            module.register_forward_pre_hook(lambda *_, number=number: called.append(number))
    encoder(*_windows(encoder, 2))
    order = list(dict.fromkeys(called))
    require(
        order == sorted(order),
        f"Its layers() are run in the order {listing(order, 30)}. List them as they are run: "
        "adapters take the last for the one nearest the head.",
    )


def _trains_every_layer(candidate: Candidate) -> None:
    _trainable(candidate)
    for encoder in _for_one_and_three_channels(candidate):
        Classifier(encoder, 2)(*_windows(encoder, 4))[:, 0].sum().backward()
        require_gradients(encoder)
        for number, layer in enumerate(encoder.layers()):
            require(
                any(own.grad is not None and own.grad.any() for own in layer.parameters()),
                f"The gradient of layers()[{number}] is all zero. Let the embedding depend on it.",
            )


def _embeds_each_window_alone(candidate: Candidate) -> None:
    encoder = _encoder(candidate).eval()
    signals, sfreq = _windows(encoder, 5)
    if not encoder.needs.sfreq:
        sfreq[3:] *= 4  # scalp and intracranial windows share a batch
    with torch.inference_mode():
        together = encoder.embed(signals, sfreq)
        alone = torch.cat([*map(encoder.embed, signals.split(1), sfreq.split(1))])
    require(
        _near(together, alone),
        "In evaluation mode, a window's embedding depends on the rest of its batch, or on chance. "
        "Use each window's own statistics and sfreq, and pass self.training to dropout.",
    )


def _ignores_an_offset(candidate: Candidate) -> None:
    encoder = _encoder(candidate).eval()
    with torch.inference_mode():
        first, again, moved = (encoder.embed(*_windows(encoder, 5, own)) for own in (0, 0, 500))
    if not _near(first, again):
        raise SkipTest("Its embeddings depend on chance.")
    require(
        _near(first, moved),
        "Adding 500 µV to a window changes its embedding, and amplifiers differ by that much. "
        "Centre each window, as omni_fm.extension.standardised does.",
    )


def _near(embeddings: Tensor, others: Tensor) -> bool:
    spread = (embeddings - embeddings.mean(dim=0)).abs().max()
    require(spread > 0, "All windows have one embedding. Let it depend on the signal.")
    return bool((embeddings - others).abs().max() < 0.02 * spread)


def _takes_flat_windows_and_bf16(candidate: Candidate) -> None:
    encoder = _encoder(candidate).eval()
    signals, sfreq = _windows(encoder, 3, flat=True)
    exact = encoder.embed(signals, sfreq)
    require(
        exact.isfinite().all(),
        "A flat window gives NaN or infinity. Add a small number under each division, root and "
        "logarithm.",
    )
    with torch.autocast("cpu", torch.bfloat16):
        rounded = encoder.embed(signals, sfreq).float()
        trained = encoder.train().embed(signals[1:], sfreq[1:]).float()
    require(
        rounded.isfinite().all() and (rounded[0] - exact[0]).norm() < 0.05 * exact[0].norm(),
        "Under bf16 its embedding moves by more than 5%. Run the sensitive steps, such as spectra "
        "and norms, under torch.autocast(device, enabled=False).",
    )
    if trained.requires_grad:
        trained.square().mean().backward()
        require_gradients(encoder, " for flat windows")


def _overfits_a_small_batch(candidate: Candidate) -> None:
    encoder = _trainable(candidate, dropout=0)
    classifier, windows, targets = Classifier(encoder, 2), _windows(encoder, 8), torch.arange(8) % 2
    optimizer = torch.optim.Adam(classifier.parameters(), 2e-3)
    for _ in range(500):
        if (loss := functional.cross_entropy(classifier(*windows), targets)) < 0.15:
            return
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    raise AssertionError(
        f"After 500 steps on eight windows its loss is {loss:.2f}. See that the input is scaled to "
        "about ±1, and that nothing detaches the signal."
    )


def _is_loaded_as_it_was_saved(candidate: Candidate) -> None:
    first, second = (Classifier(_encoder(candidate), 2) for _ in range(2))
    windows = _windows(first.encoder, 4)
    first(*windows)  # which moves running statistics
    require_same_when_loaded(first, second, *windows)


def _objective(candidate: Candidate) -> Objective:
    """Put it around the encoder of a shipped recipe that uses it, the smallest if there are two."""
    name, encoder, usual = candidate.entry.registration.name, StandIn(), {}
    shipped = layers.shipped("recipes/pretrain")
    for recipe in sorted(shipped, key=lambda name: ("tiny" not in name, "small" not in name)):
        try:
            values = layers.load("recipes/pretrain", recipe)
            model, objective = (
                Choice.model_validate(values[key]) for key in ("model", "objective")
            )
        except (ValueError, KeyError):  # a broken recipe has a check of its own
            continue
        if objective.name == name:
            encoder, usual = registry.build("encoder", model, SHAPE), objective.options
            break
    built = replace(candidate, options=usual | dict(candidate.options)).build(Objective, encoder)
    require(
        any(module is encoder for module in built.modules()) and encoder_of(built) is encoder,
        "It should keep the encoder that it is given, as self.encoder, before any other. That one "
        "is what the model folder gives to fine-tuning.",
    )
    return built


def _batch(objective: Objective, count: int, flat: bool = False) -> Batch:
    count *= objective.batch_needs.group_size
    signals, sfreq = _windows(encoder_of(objective), count, flat=flat)
    seeds = torch.arange(count) << 32
    partners = {
        name: Batch(signals.roll(number, dims=-1), sfreq, seeds + (number << 48))
        for number, name in enumerate(objective.batch_needs.partners, 1)
    }
    return Batch(signals, sfreq, seeds, others=partners)


def _trains_every_parameter_on_flat_windows_in_bf16(candidate: Candidate) -> None:
    objective = _objective(candidate)
    batch = _batch(objective, 4, flat=True)
    batch.signals[3, :, :-10] = 0
    with torch.autocast("cpu", torch.bfloat16):
        loss = objective(batch)
    require(
        isinstance(loss, Loss)
        and all(own.ndim == 0 for own in (loss.value, *loss.scalars.values())),
        "forward should return Loss(value), where the value and each scalar is one number.",
    )
    require(
        loss.value.isfinite(),
        "Flat windows make its loss NaN or infinite. Add a small number under each division, root "
        "and logarithm.",
    )
    loss.value.backward()
    require_gradients(objective, " for flat windows")


def _does_not_depend_on_the_ranks(candidate: Candidate) -> None:
    objective = _objective(candidate).eval()
    batch = _batch(objective, 4)
    halves = [batch.part(number, 2) for number in range(2)]
    if objective.batch_needs.gathers:
        halves = connected(halves, len(batch), Ranks(0, 1, torch.device("cpu")), objective)
    mean = torch.stack([objective(half).value for half in halves]).mean()
    require(
        torch.allclose(objective(batch).value, mean, rtol=1e-5, atol=1e-5),
        "A batch's loss is not the mean of its halves', so a run would depend on its ranks. Take a "
        "mean over windows, and draw with batch.masked, batch.uniform and batch.normal. To "
        "compare windows, use batch.gather and set batch_needs = BatchNeeds(gathers=True).",
    )


def _is_resumed_as_it_was_saved(candidate: Candidate) -> None:
    first, second = _objective(candidate), _objective(candidate)
    first(batch := _batch(first, 4))
    require_same_when_loaded(first, second, batch)


CHECKS: Checks = {
    "encoder": [
        _gives_tokens_and_an_embedding,
        _lists_each_parameter_in_one_layer,
        _lists_its_layers_from_input_to_output,
        _trains_every_layer,
        _embeds_each_window_alone,
        _ignores_an_offset,
        _takes_flat_windows_and_bf16,
        _overfits_a_small_batch,
        _is_loaded_as_it_was_saved,
    ],
    "objective": [
        _trains_every_parameter_on_flat_windows_in_bf16,
        _does_not_depend_on_the_ranks,
        _is_resumed_as_it_was_saved,
    ],
}
