"""``omni-fm export``: a model for ONNX Runtime or for transformers, checked against its own."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import Options, validate
from omni_fm.extension.recordings import Modality
from omni_fm.models.card import for_transformers, users_words
from omni_fm.models.config import CARD, ModelConfig
from omni_fm.models.folder import load_model
from omni_fm.models.model import Model, config_of
from omni_fm.models.network import encoder_of
from omni_fm.models.places import model_folder
from omni_fm.signals.preprocessing import MAX_WINDOW_SAMPLES, Resolved
from omni_fm.simulation.windows import some_windows
from omni_fm.storage import StrPath, atomic, write_text

TOLERANCE = 1e-3  # of an output's largest value. A wrong graph is far beyond it.

# What each format holds of the words that a user chose.
_KEPT = {
    "onnx": ("classes", "channels", "weights"),
    "transformers": ("datasets", "weights", "classes", "channels", "options"),
}

_Run = Callable[[np.ndarray], list[np.ndarray]]


class _Request(Options):
    format: Literal["onnx", "transformers"]
    modality: Modality | None
    window: float | None = Field(gt=0)
    channels: int | None = Field(ge=1, le=9999)


def export(
    model: StrPath,
    out: StrPath,
    *,
    format: str,
    modality: Modality | None = None,
    window: float | None = None,
    channels: int | None = None,
) -> dict[str, Any]:
    """Write a model as an ``onnx`` file, or as a folder that ``transformers.AutoModel`` loads.

    It is for the rate that the model has for ``modality``. An ONNX file also has a fixed ``window``
    in seconds and number of ``channels``, by default the model's. Returns the input's ``sfreq`` and
    ``shape``, the largest ``difference`` from the model's own outputs, the ``names`` from your
    data that the export holds, and ``notes``.
    """
    given = {"format": format, "modality": modality, "window": window, "channels": channels}
    request, out = validate(_Request, given, "export"), Path(out).expanduser()
    _require_free(out, request)
    folder = model_folder(model)
    loaded = load_model(folder, "cpu")
    config, needs = config_of(loaded), encoder_of(loaded.network).needs
    if needs.context or needs.calibrated:
        raise InputError(
            f"{model} depends on the rest of a window's {'channel' if needs.context else 'subject'}"
            ", which an exported network cannot see. Use it through omni_fm.load_model."
        )
    settings, notes = _settings(config, request.modality)
    sfreq, count = settings.sfreq, request.channels or config.shape.channels
    samples = round(request.window * sfreq) if request.window else needs.samples or settings.samples
    if not (samples >= 2 and samples * count <= MAX_WINDOW_SAMPLES):
        raise InputError(
            f"A window should have 2 to {MAX_WINDOW_SAMPLES:,} values. --window is in seconds."
        )
    needs.check(count, samples, sfreq)
    windows = some_windows(8, count, samples)[:, 0 if count == 1 else slice(None)]
    write = _onnx if request.format == "onnx" else _transformers
    with atomic(out) as temporary:
        run = write(temporary, loaded, folder, settings, windows[:3].copy())
        difference = _difference(run, loaded, windows, sfreq)
    return {
        "format": request.format,
        "sfreq": sfreq,
        "shape": list(windows.shape[1:]),
        "difference": difference,
        "names": {k: v for k, v in users_words(config).items() if k in _KEPT[request.format]},
        "notes": notes + config.cautions(),
    }


def _require_free(out: Path, request: _Request) -> None:
    if request.format == "transformers" and (request.window or request.channels):
        raise InputError("Only an ONNX file has a fixed shape. Leave out --window and --channels.")
    empty = request.format == "transformers" and out.is_dir() and not any(out.iterdir())
    if out.exists() and not empty:
        raise InputError(f"{out} is there already. Remove it, or choose another --out.")


def _settings(config: ModelConfig, modality: Modality | None) -> tuple[Resolved, list[str]]:
    known = sorted(config.preprocessing, key=lambda own: own.sfreq)
    if not (fitting := [own for own in known if modality in (None, own.modality)]):
        raise InputError(f"The model knows only {known[0].modality}. Leave out --modality.")
    others = {
        f"{own.sfreq:g} Hz ({own.modality})" for own in fitting if own.sfreq > fitting[0].sfreq
    }
    note = f"The model also knows {listing(sorted(others))}. --modality chooses."
    return fitting[0], [note] * bool(others)


def _onnx(path: Path, model: Model, folder: Path, settings: Resolved, example: np.ndarray) -> _Run:
    from omni_fm.exporting.onnx_file import write_file

    filters = {"modality", "sfreq", "montage", "notch", "highpass", "lowpass"}
    config = config_of(model)
    values = settings.model_dump(include=filters) | {"unit": "uV"}
    values |= config.model_dump(include={"classes", "channels", "threshold", "event_threshold"})
    values["notes"] = ["It is for research, not diagnosis.", *config.cautions()]
    about = {key: json.dumps(value) for key, value in values.items()}
    return write_file(path, model.network, example, settings.sfreq, about)


def _transformers(
    path: Path, model: Model, folder: Path, settings: Resolved, example: np.ndarray
) -> _Run:
    from transformers import AutoModel
    from transformers.utils import logging

    from omni_fm.exporting.auto_model import write_folder

    write_folder(path, config_of(model), model.network, settings.sfreq)
    if (folder / CARD).is_file():
        write_text(path / CARD, for_transformers((folder / CARD).read_text("utf-8", "replace")))
    bars = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        again = AutoModel.from_pretrained(path)
    finally:
        if bars:
            logging.enable_progress_bar()

    def run(windows: np.ndarray) -> list[np.ndarray]:
        with torch.inference_mode():
            found = again(torch.from_numpy(windows))
        more = [] if found.logits is None else [found.logits.softmax(dim=-1)]
        return [own.numpy() for own in (found.pooler_output, *more)]

    return run


def _difference(run: _Run, model: Model, windows: np.ndarray, sfreq: float) -> float:
    """Compare on batches of other sizes than the export has seen."""
    functions = [model.embed, model.predict_proba][: 1 + bool(model.classes)]
    parts = zip(
        *(run(np.ascontiguousarray(own)) for own in (windows[:1], windows[1:])), strict=True
    )
    largest = 0.0
    for function, found in zip(functions, parts, strict=True):
        expected = function(windows, sfreq)
        difference = float(np.abs(np.concatenate(found) - expected).max())
        if not difference <= TOLERANCE * max(1, np.abs(expected).max()):
            raise InputError(
                f"The export differs from the model by up to {difference:.2g}, so it is not kept. "
                "Try the other --format, or use omni_fm.load_model."
            )
        largest = max(largest, difference)
    return largest
