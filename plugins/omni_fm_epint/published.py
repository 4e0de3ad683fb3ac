"""Convert a checkpoint of EpiNT's authors to this package's encoder, for ``omni-fm import epint``.

The keys of the state dict are renamed, and the model's sizes are read from the tensors' shapes. The
result also lists the corpora that the weights were trained on. The leakage guard, which checks that
a model is not tested on its training subjects, relies on that list.
"""

import difflib
import re
from collections.abc import Mapping

import torch
from torch import Tensor

from omni_fm.extension import Imported, InputError, WindowShape, listing, unknown
from omni_fm_epint import ImportOptions

PRETRAINING_CORPORA = (
    # Table 1 of the paper
    "ds003029",
    "ds003498",
    "ds003555",
    "ds003844",
    "ds003876",
    "ds004100",
    "ds004752",
    "ds005398",
    "tuep",
    "tusz",
    "siena",
    "zjnu",
    "aub",
    # Two more dataset names under which the same subjects appear
    "temple",
    "omni-ieeg",
)
DOWNSTREAM_CORPORA = ("sleep-ied", "chbmit", "cuk-imhans", "fnusa", "mayo", "helsinki")  # Table 2
_CORPUS_ALIASES = {
    "tasmcucla": "sleep-ied",
    "tasmc": "sleep-ied",
    "huh": "helsinki",
    "cuk": "cuk-imhans",
}
_TYPO_SIMILARITY = 0.75  # A name that is this similar to a corpus's name counts as a typing error.
SFREQ_BY_MODALITY = {"scalp": 256.0, "ieeg": 1024.0}

# These two dictionaries map our names to the authors' names. The authors' query, key and value
# projections are joined into one matrix here.
_EMBEDDING_KEYS = {
    "scale": "norm.weight",
    "shift": "norm.bias",
    "class_token": "embed.cls_embed",
    "projection.weight": "embed.proj.weight",
    "projection.bias": "embed.proj.bias",
}
_LAYER_MODULES = {
    "attention.qkv": ("attention.w_q", "attention.w_k", "attention.w_v"),
    "attention.output": ("attention.w_concat",),
    "attention_norm": ("norm1",),
    "expand": ("ffn.linear1",),
    "contract": ("ffn.linear2",),
    "output_norm": ("norm2",),
}
# Only the authors' pretraining uses the tensors with these prefixes.
_IGNORED_PREFIXES = ("embed.mask_encoding", "quantizer_list.", "final_proj_list.")
# The model's sizes are read from these matrices.
_PROJECTION_KEY = "embed.proj.weight"
_NORM_KEY = "transformer_encoder.0.norm1.weight"
_FEEDFORWARD_KEY = "transformer_encoder.0.ffn.linear1.weight"


def convert(options: ImportOptions, tensors: Mapping[str, Tensor], checkpoint: str) -> Imported:
    """Convert a state dict in the authors' layout, with or without a classification head.

    Parameters
    ----------
    options : ImportOptions
    tensors : mapping of str to Tensor
        The checkpoint's state dict.
    checkpoint : str
        The checkpoint's name, for messages.

    Returns
    -------
    Imported
        The weights under our keys, the encoder's options, and the corpora that it has seen.

    Raises
    ------
    InputError
        If the state dict has another layout, or the options do not fit it.
    """
    n_layers = _count_layers(tensors)
    has_head = any(key.startswith("head.") for key in tensors)
    key_map = _map_keys(max(1, n_layers), has_head)
    _check_layout(tensors, key_map, checkpoint)
    weights = {
        our_key: torch.cat([tensors[key] for key in published_keys]).float()
        for our_key, published_keys in key_map.items()
    }

    width, patch_length = tensors[_PROJECTION_KEY].shape
    n_tokens = tensors[_NORM_KEY].shape[0]
    samples = (n_tokens - 1) * patch_length  # One token is the class token.

    classes, notes = _name_classes(options, weights.get("head.bias"), checkpoint)
    finetuned_on = [_resolve_corpus(name, notes) for name in options.finetuned_on]
    assumed_corpora = DOWNSTREAM_CORPORA if classes else ()
    return Imported(
        options={
            "width": width,
            "layers": n_layers,
            "heads": options.heads,
            "patch": patch_length,
            "feedforward": tensors[_FEEDFORWARD_KEY].shape[0],
            "norm": "window",
        },
        shape=WindowShape(1, samples, min(SFREQ_BY_MODALITY.values())),
        weights=weights,
        preprocessing=[
            {"modality": modality, "sfreq": sfreq, "window": samples / sfreq}
            for modality, sfreq in SFREQ_BY_MODALITY.items()
        ],
        pretrained_on=PRETRAINING_CORPORA,
        classes=classes,
        finetuned_on=finetuned_on or assumed_corpora,
        held_out=options.held_out,
        notes=notes,
    )


def _count_layers(tensors: Mapping[str, Tensor]) -> int:
    matches = [re.match(r"transformer_encoder\.(\d+)\.", key) for key in tensors]
    return len({match[1] for match in matches if match})


def _resolve_corpus(name: str, notes: list[str]) -> str:
    """Return the dataset name that ``name`` means. Add to ``notes`` if the paper lacks it."""
    corpus_by_spelling = {re.sub(r"\W", "", corpus): corpus for corpus in DOWNSTREAM_CORPORA}
    corpus_by_spelling |= _CORPUS_ALIASES
    normalised = re.sub(r"[\W_]", "", name).casefold()
    if normalised in corpus_by_spelling:
        return corpus_by_spelling[normalised]
    # A misspelt name would match no dataset, so the leakage guard would accept every subject.
    similar = difflib.get_close_matches(normalised, corpus_by_spelling, cutoff=_TYPO_SIMILARITY)
    if similar or not normalised:
        problem = unknown("corpus of the paper", name, DOWNSTREAM_CORPORA)
        raise InputError(f"finetuned_on: {problem}")
    notes.append(
        f"{name} is not one of the paper's corpora ({listing(DOWNSTREAM_CORPORA)}). The leakage "
        f"guard recognises it only in a shard set that has dataset={name}."
    )
    return name


def _map_keys(n_layers: int, has_head: bool) -> dict[str, list[str]]:
    """Map each of our keys to the authors' keys whose tensors are concatenated for it."""
    key_map = {f"embedding.{ours}": [published] for ours, published in _EMBEDDING_KEYS.items()}
    for layer in range(n_layers):
        for our_module, published_modules in _LAYER_MODULES.items():
            for parameter in ("weight", "bias"):
                key_map[f"transformer.{layer}.{our_module}.{parameter}"] = [
                    f"transformer_encoder.{layer}.{module}.{parameter}"
                    for module in published_modules
                ]
    if not has_head:
        return key_map
    # A model with a head is a Classifier, which holds the encoder under the name `encoder`.
    encoder_keys = {f"encoder.{ours}": published for ours, published in key_map.items()}
    return encoder_keys | {"head.weight": ["head.weight"], "head.bias": ["head.bias"]}


def _check_layout(
    tensors: Mapping[str, Tensor], key_map: dict[str, list[str]], checkpoint: str
) -> None:
    shapes = {
        key: tensor.shape
        for key, tensor in tensors.items()
        if not key.startswith(_IGNORED_PREFIXES)
    }
    # Tensors that are concatenated must all have the shape of the first one in their group.
    first_in_group = {key: group[0] for group in key_map.values() for key in group}

    def has_wrong_shape(key: str) -> bool:
        shape = shapes[key]
        if len(shape) == 0:
            return True
        if key in (_PROJECTION_KEY, _NORM_KEY, _FEEDFORWARD_KEY) and len(shape) != 2:
            return True
        # A key that is unexpected, or whose group lacks its first tensor, is reported below.
        first_key = first_in_group.get(key, key)
        return shape != shapes.get(first_key, shape)

    keys_by_problem = {
        "missing": [key for key in first_in_group if key not in shapes],
        "unexpected": [key for key in shapes if key not in first_in_group],
        "of another shape": [key for key in shapes if has_wrong_shape(key)],
    }
    problems = [f"{name}: {listing(keys, 4)}" for name, keys in keys_by_problem.items() if keys]
    if problems:
        raise InputError(
            f"{checkpoint} is not in EpiNT's published layout, so nothing was imported. Keys "
            f"{'; '.join(problems)}. Give representations.bin, or a checkpoint that the authors' "
            "code wrote."
        )


def _name_classes(
    options: ImportOptions, head_bias: Tensor | None, checkpoint: str
) -> tuple[list[str], list[str]]:
    """Check the options about the head. Return its class names, and notes on what was assumed."""
    n_classes = 0 if head_bias is None else len(head_bias)
    if options.classes and not n_classes:
        raise InputError(
            f"{checkpoint} has no classification head, but classes is {listing(options.classes)}. "
            "Leave classes out."
        )
    if options.classes and not n_classes == len(options.classes) == len(set(options.classes)):
        raise InputError(
            f"{checkpoint} has a head of {n_classes} classes, but classes is "
            f"{listing(options.classes)}. Name each class once, in the order of the head's outputs."
        )
    if options.held_out and len(options.finetuned_on) != 1:
        raise InputError(
            "held_out lists the subjects of one corpus. Name that corpus with finetuned_on=NAME."
        )
    notes = []
    if n_classes and not options.classes:
        notes.append("The checkpoint does not name its classes. Name them with classes=A,B.")
    if n_classes and not options.finetuned_on:
        notes.append(
            "The checkpoint does not say which corpus its head was trained on, so all six corpora "
            "of the paper's tasks count as seen. Name the corpus with finetuned_on=NAME."
        )
    return options.classes or [str(number) for number in range(n_classes)], notes
