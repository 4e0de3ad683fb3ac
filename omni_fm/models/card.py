"""The model card. It names no subject."""

import re
from collections.abc import Mapping
from typing import Any

from omni_fm.models.config import ModelConfig


def _text(value: object) -> str:
    """Keep a user's words from being read as Markdown or HTML."""
    return re.sub(r"([\\`*_\[\]<>|#&])", r"\\\1", " ".join(str(value).split()))


def model_card(config: ModelConfig, parameters: int, results: Mapping[str, Any]) -> str:
    purpose = f"tells apart {_text(', '.join(config.classes))}" if config.classes else "embeds EEG"
    lines = [
        f"# {_text(config.encoder.name)}",
        "",
        f"An omni-fm model that {purpose}. Its encoder has {parameters:,} parameters.",
        "It is for research, not diagnosis.",
        "",
        "```python",
        "model = omni_fm.load_model(folder)",
        f"model.{'predict_proba' if config.classes else 'embed'}(windows, "
        f"sfreq={config.shape.sfreq:g})  # windows in µV",
        "```",
        "",
        "## Input",
        "",
        "| Modality | Rate (Hz) | Window (s) | Montage | Notch | High-pass (Hz) | Low-pass (Hz) |",
        "|---|---|---|---|---|---|---|",
        *(
            f"| {p.modality} | {p.sfreq:g} | {p.window:g} | {p.montage} | {p.notch} "
            f"| {p.highpass or 'none'} | {p.lowpass or 'none'} |"
            for p in config.preprocessing
        ),
        "",
        "## Training",
        "",
        *(
            f"- {lesson.stage.capitalize()} on {lesson.windows:,} windows of "
            f"{_text(', '.join(lesson.datasets))}{' (simulated)' * lesson.simulated}."
            for lesson in config.history
        ),
        *([] if config.history else ["None: the weights are random."]),
    ]
    if "metrics" in results:
        lines += ["", "## Test scores", "", "| Metric | Model | Majority class |", "|---|---|---|"]
        for name, value in results["metrics"].items():
            scores = (value, results["baselines"]["majority"].get(name))
            cells = " | ".join("undefined" if score is None else f"{score:.3f}" for score in scores)
            lines.append(f"| {_text(name)} | {cells} |")
    if results.get("notes"):
        lines += ["", "## Limits", "", *(f"- {_text(note)}" for note in results["notes"])]
    return "\n".join(lines) + "\n"
