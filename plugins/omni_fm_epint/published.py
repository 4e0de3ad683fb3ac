"""Turns a state dict of EpiNT's authors into this encoder's. Its sizes are read from its shapes."""

import difflib
import re
from collections.abc import Mapping

import torch
from torch import Tensor

from omni_fm.extension import Imported, InputError, WindowShape, listing, unknown
from omni_fm_epint import ImportOptions

# Table 1 of the paper, and then two names under which those same people come.
PRETRAINING = (
    *("ds003029", "ds003498", "ds003555", "ds003844", "ds003876", "ds004100", "ds004752"),
    *("ds005398", "tuep", "tusz", "siena", "zjnu", "aub", "temple", "omni-ieeg"),
)
_ALSO_CALLED = {
    "tasmcucla": "sleep-ied",
    "tasmc": "sleep-ied",
    "huh": "helsinki",
    "cuk": "cuk-imhans",
}
DOWNSTREAM = ("sleep-ied", "chbmit", "cuk-imhans", "fnusa", "mayo", "helsinki")  # Table 2
RATES = {"scalp": 256.0, "ieeg": 1024.0}

_EMBEDDING = {
    "scale": "norm.weight",
    "shift": "norm.bias",
    "class_token": "embed.cls_embed",
    "projection.weight": "embed.proj.weight",
    "projection.bias": "embed.proj.bias",
}
_LAYER = {
    "attention.qkv": ("attention.w_q", "attention.w_k", "attention.w_v"),
    "attention.output": ("attention.w_concat",),
    "attention_norm": ("norm1",),
    "expand": ("ffn.linear1",),
    "contract": ("ffn.linear2",),
    "output_norm": ("norm2",),
}
# Only the authors' pretraining used these.
_UNUSED = ("embed.mask_encoding", "quantizer_list.", "final_proj_list.")
_MATRICES = (
    "embed.proj.weight",
    "transformer_encoder.0.norm1.weight",
    "transformer_encoder.0.ffn.linear1.weight",
)


def convert(options: ImportOptions, tensors: Mapping[str, Tensor], checkpoint: str) -> Imported:
    layers = len({m[1] for key in tensors if (m := re.match(r"transformer_encoder\.(\d+)\.", key))})
    sources = _sources(max(1, layers), has_head=any(key.startswith("head.") for key in tensors))
    _check(tensors, sources, checkpoint)
    (width, patch), (tokens, _), (feedforward, _) = (tensors[key].shape for key in _MATRICES)
    samples = (tokens - 1) * patch
    weights = {
        ours: torch.cat([tensors[key] for key in theirs]).float()
        for ours, theirs in sources.items()
    }
    classes, notes = _classes(options, weights.get("head.bias"), checkpoint)
    corpora = [_corpus(name, notes) for name in options.finetuned_on]
    return Imported(
        options={"width": width, "layers": layers, "heads": options.heads, "patch": patch}
        | {"feedforward": feedforward, "norm": "window"},
        shape=WindowShape(1, samples, min(RATES.values())),
        weights=weights,
        preprocessing=[
            {"modality": modality, "sfreq": sfreq, "window": samples / sfreq}
            for modality, sfreq in RATES.items()
        ],
        pretrained_on=PRETRAINING,
        classes=classes,
        finetuned_on=corpora or (DOWNSTREAM if classes else ()),
        held_out=options.held_out,
        notes=notes,
    )


def _corpus(name: str, notes: list[str]) -> str:
    """A misspelt name would match no dataset, and let the guard pass everyone."""
    known = {re.sub(r"\W", "", own): own for own in DOWNSTREAM} | _ALSO_CALLED
    spelt = re.sub(r"[\W_]", "", name).casefold()
    if spelt in known:
        return known[spelt]
    if difflib.get_close_matches(spelt, known, cutoff=0.75) or not spelt:
        raise InputError(f"finetuned_on: {unknown('corpus of the paper', name, DOWNSTREAM)}")
    notes.append(
        f"{name} is none of the paper's corpora ({listing(DOWNSTREAM)}). The leakage guard knows "
        f"it only in a shard set that has dataset={name}."
    )
    return name


def _sources(layers: int, has_head: bool) -> dict[str, list[str]]:
    """Map each of our keys to the authors' keys that make it up."""
    sources = {f"embedding.{ours}": [theirs] for ours, theirs in _EMBEDDING.items()} | {
        f"transformer.{n}.{ours}.{kind}": [f"transformer_encoder.{n}.{t}.{kind}" for t in theirs]
        for n in range(layers)
        for ours, theirs in _LAYER.items()
        for kind in ("weight", "bias")
    }
    if not has_head:
        return sources
    head = {key: [key] for key in ("head.weight", "head.bias")}
    return {f"encoder.{ours}": theirs for ours, theirs in sources.items()} | head


def _check(tensors: Mapping[str, Tensor], sources: dict[str, list[str]], checkpoint: str) -> None:
    shapes = {key: value.shape for key, value in tensors.items() if not key.startswith(_UNUSED)}
    first = {key: theirs[0] for theirs in sources.values() for key in theirs}
    problems = {
        "missing": [key for key in first if key not in shapes],
        "unexpected": [key for key in shapes if key not in first],
        "of another shape": [
            key
            for key, shape in shapes.items()
            if not shape
            or (key in _MATRICES and len(shape) != 2)
            or shape != shapes.get(first.get(key, key), shape)
        ],
    }
    if found := [f"{kind}: {listing(keys, 4)}" for kind, keys in problems.items() if keys]:
        raise InputError(
            f"{checkpoint} is not in EpiNT's published layout, so nothing was imported. Keys "
            f"{'; '.join(found)}. Give representations.bin, or a checkpoint of the authors' code."
        )


def _classes(
    options: ImportOptions, bias: Tensor | None, checkpoint: str
) -> tuple[list[str], list[str]]:
    """Return the head's classes, and notes on what had to be assumed."""
    count = 0 if bias is None else len(bias)
    if options.classes and not count == len(options.classes) == len(set(options.classes)):
        has = f"a head of {count} classes" if count else "no head"
        remedy = "Name each once, in the head's order" if count else "Leave classes out"
        raise InputError(
            f"{checkpoint} has {has}, and classes is {listing(options.classes)}. {remedy}."
        )
    if options.held_out and len(options.finetuned_on) != 1:
        raise InputError("held_out lists subjects of one corpus. Name it with finetuned_on=NAME.")
    notes = []
    if count and not options.classes:
        notes.append("The checkpoint does not name its classes. Name them with classes=A,B.")
    if count and not options.finetuned_on:
        notes.append(
            "The checkpoint does not say what its head learnt from, so all six corpora of the "
            "paper's tasks count as seen. Name the one with finetuned_on=NAME."
        )
    return options.classes or [str(number) for number in range(count)], notes
