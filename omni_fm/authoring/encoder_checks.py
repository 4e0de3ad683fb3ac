"""Check the contract of encoders.

An *encoder* turns a batch of windows into tokens and one embedding for each window. Its ``needs``
say which windows it accepts, and its ``layers()`` are what fine-tuning freezes. The name of a
check's function is the title that users see.
"""

from typing import Any
from unittest import SkipTest

import torch
from torch import Tensor
from torch.nn import functional

from omni_fm.authoring.candidate import Candidate, ChecksByKind, require, require_instance
from omni_fm.authoring.network_checks import (
    WINDOW_SHAPE,
    make_windows,
    require_gradients,
    require_same_when_loaded,
)
from omni_fm.extension import registry
from omni_fm.extension.encoder import Encoded, Encoder
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.input_needs import InputNeeds
from omni_fm.extension.networks import Classifier

_EMBEDDING_TOLERANCE = 0.02  # as a fraction of how much different windows' embeddings differ
_BF16_TOLERANCE = 0.05  # as a fraction of the embedding's norm
_AMPLIFIER_OFFSET = 500  # µV
_OVERFITTING_STEPS = 500
_OVERFITTED_LOSS = 0.15  # guessing between two classes gives 0.69


def _build_encoder(candidate: Candidate, channels: int = 1, **defaults: Any) -> Encoder:
    """Build the encoder, in a small size if its options class defines one (as ``TINY``)."""
    if getattr(candidate.entry.registration.options, "TINY", None):
        defaults["preset"] = "tiny"
    shape = WINDOW_SHAPE._replace(channels=channels)
    encoder = registry.build("encoder", candidate.choice(**defaults), shape)
    require_instance(encoder, Encoder)
    require(
        isinstance(getattr(encoder, "needs", None), InputNeeds) and hasattr(encoder, "dim"),
        "In the encoder's constructor, set self.dim to the embedding's width, and "
        "self.needs = InputNeeds().",
    )
    return encoder


def _build_trainable_encoder(candidate: Candidate, **defaults: Any) -> Encoder:
    """Build the encoder, or skip the check if it has nothing to train."""
    encoder = _build_encoder(candidate, **defaults)
    if not list(encoder.parameters()):
        raise SkipTest("The encoder has no weights.")
    return encoder


def _build_for_one_and_three_channels(candidate: Candidate) -> list[Encoder]:
    """Build the encoder for both numbers of channels. It may refuse one of the two."""
    encoders = []
    refusal = None
    for channels in (1, 3):
        try:
            encoders.append(_build_encoder(candidate, channels))
        except InputError as error:
            refusal = error
    if refusal and not encoders:
        raise refusal
    return encoders


def _embeddings_agree(embeddings: Tensor, others: Tensor) -> bool:
    """Return whether two results for the same windows, each (n_windows, dim), nearly agree."""
    spread = (embeddings - embeddings.mean(dim=0)).abs().max()
    require(spread > 0, "All windows have the same embedding. Let it depend on the signal.")
    return bool((embeddings - others).abs().max() < _EMBEDDING_TOLERANCE * spread)


def _gives_tokens_and_an_embedding(candidate: Candidate) -> None:
    # The first encoder gets a batch of one window, and the second a batch of two.
    for n_windows, encoder in enumerate(_build_for_one_and_three_channels(candidate), start=1):
        signals, sfreq = make_windows(encoder, n_windows)
        # The second encoder gets windows twice as long, if it takes them. With one length alone,
        # the number of tokens could equal the width by chance, and hide swapped axes.
        has_fixed_length = encoder.needs.samples or encoder.needs.piece
        repeats = 1 if has_fixed_length else n_windows
        encoded = encoder.eval()(signals.repeat(1, 1, repeats), sfreq)
        require(isinstance(encoded, Encoded), "forward() should return Encoded(tokens, embedding).")
        tokens, embedding = encoded
        require(
            embedding.shape == (n_windows, encoder.dim),
            f"A batch of {n_windows} gives an embedding of shape {tuple(embedding.shape)}. It "
            f"should be ({n_windows}, {encoder.dim}), as self.dim says.",
        )
        # The tokens may be narrower than the embedding, if that is their concatenation.
        require(
            tokens.ndim == 3
            and len(tokens) == n_windows
            and encoder.dim in (tokens.shape[2], tokens[0].numel()),
            f"A batch of {n_windows} gives tokens of shape {tuple(tokens.shape)}. They should be "
            f"({n_windows}, tokens, {encoder.dim}).",
        )


def _lists_each_parameter_in_one_layer(candidate: Candidate) -> None:
    for encoder in _build_for_one_and_three_channels(candidate):
        listed_ids = [
            id(parameter) for layer in encoder.layers() for parameter in layer.parameters()
        ]
        not_listed_once = [
            name
            for name, parameter in encoder.named_parameters()
            if listed_ids.count(id(parameter)) != 1
        ]
        require(
            set(listed_ids) <= set(map(id, encoder.parameters())),
            "layers() has modules that are not part of the encoder, and so would be neither "
            "trained nor saved. Keep a list of modules in an nn.ModuleList.",
        )
        require(
            not not_listed_once,
            "layers() should hold each parameter once, and does not for "
            f"{listing(not_listed_once)}. Freezing and layer-wise learning rates rely on that "
            "list. If a parameter belongs to no layer, put it into a module.",
        )
        require(
            all(list(layer.parameters()) for layer in encoder.layers()),
            "One of layers() has no parameter, so freezing by layer would count wrongly. Join it "
            "to its neighbour.",
        )


def _lists_its_layers_from_input_to_output(candidate: Candidate) -> None:
    encoder = _build_trainable_encoder(candidate)
    called_layers: list[int] = []
    for number, layer in enumerate(encoder.layers()):
        # A layer may be a container that is never called, so its submodules get the hook too.
        for module in layer.modules():
            if list(module.parameters()):
                module.register_forward_pre_hook(
                    lambda *_, number=number: called_layers.append(number)
                )
    encoder(*make_windows(encoder, 2))
    order = list(dict.fromkeys(called_layers))  # by each layer's first call
    require(
        order == sorted(order),
        f"The encoder runs its layers() in the order {listing(order, 30)}. List them as they are "
        "run, because adapters assume that the last one is nearest the head.",
    )


def _trains_every_layer(candidate: Candidate) -> None:
    _build_trainable_encoder(candidate)  # only to skip an encoder without weights
    for encoder in _build_for_one_and_three_channels(candidate):
        classifier = Classifier(encoder, 2)
        logits = classifier(*make_windows(encoder, 4))
        logits[:, 0].sum().backward()
        require_gradients(encoder)
        for number, layer in enumerate(encoder.layers()):
            gradients = [parameter.grad for parameter in layer.parameters()]
            require(
                any(gradient is not None and gradient.any() for gradient in gradients),
                f"The gradient of layers()[{number}] is all zero. Let the embedding depend on it.",
            )


def _embeds_each_window_alone(candidate: Candidate) -> None:
    encoder = _build_encoder(candidate).eval()
    signals, sfreq = make_windows(encoder, 5)
    if not encoder.needs.sfreq:
        sfreq[3:] *= 4  # scalp and intracranial windows share a batch
    with torch.inference_mode():
        together = encoder.embed(signals, sfreq)
        one_by_one = torch.cat(list(map(encoder.embed, signals.split(1), sfreq.split(1))))
    require(
        _embeddings_agree(together, one_by_one),
        "In evaluation mode, a window's embedding depends on the rest of its batch, or on chance. "
        "Use each window's own statistics and sfreq, and pass self.training to dropout.",
    )


def _ignores_an_offset(candidate: Candidate) -> None:
    encoder = _build_encoder(candidate).eval()
    with torch.inference_mode():
        original = encoder.embed(*make_windows(encoder, 5))
        repeated = encoder.embed(*make_windows(encoder, 5))
        shifted = encoder.embed(*make_windows(encoder, 5, offset=_AMPLIFIER_OFFSET))
    if not _embeddings_agree(original, repeated):
        raise SkipTest("The encoder's embeddings depend on chance.")
    require(
        _embeddings_agree(original, shifted),
        f"Adding {_AMPLIFIER_OFFSET} µV to a window changes its embedding, and amplifiers differ "
        "by that much. Centre each window, as omni_fm.extension.standardised does.",
    )


def _takes_flat_windows_and_bf16(candidate: Candidate) -> None:
    encoder = _build_encoder(candidate).eval()
    signals, sfreq = make_windows(encoder, 3, flat=True)  # all but the first window are flat
    in_fp32 = encoder.embed(signals, sfreq)
    require(
        in_fp32.isfinite().all(),
        "A flat window gives NaN or infinity. Add a small number inside each denominator, root and "
        "logarithm.",
    )
    with torch.autocast("cpu", torch.bfloat16):
        in_bf16 = encoder.embed(signals, sfreq).float()
        flat_in_training = encoder.train().embed(signals[1:], sfreq[1:]).float()
    rounding_error = (in_bf16[0] - in_fp32[0]).norm()
    require(
        in_bf16.isfinite().all() and rounding_error < _BF16_TOLERANCE * in_fp32[0].norm(),
        f"Under bf16, the encoder's embedding changes by more than {_BF16_TOLERANCE:.0%}. Run the "
        "sensitive steps, such as spectra and norms, under torch.autocast(device, enabled=False).",
    )
    if flat_in_training.requires_grad:
        flat_in_training.square().mean().backward()
        require_gradients(encoder, " for flat windows")


def _overfits_a_small_batch(candidate: Candidate) -> None:
    encoder = _build_trainable_encoder(candidate, dropout=0)
    classifier = Classifier(encoder, 2)
    signals, sfreq = make_windows(encoder, 8)
    targets = torch.arange(8) % 2
    optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
    for _ in range(_OVERFITTING_STEPS):
        loss = functional.cross_entropy(classifier(signals, sfreq), targets)
        if loss < _OVERFITTED_LOSS:
            return
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    raise AssertionError(
        f"After {_OVERFITTING_STEPS} steps on eight windows, the loss is still {loss:.2f}. Check "
        "that the input is scaled to about ±1, and that nothing detaches the signal."
    )


def _is_loaded_as_it_was_saved(candidate: Candidate) -> None:
    original = Classifier(_build_encoder(candidate), 2)
    rebuilt = Classifier(_build_encoder(candidate), 2)
    signals, sfreq = make_windows(original.encoder, 4)
    original(signals, sfreq)  # a pass in training mode changes the running statistics
    require_same_when_loaded(original, rebuilt, signals, sfreq)


CHECKS: ChecksByKind = {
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
}
