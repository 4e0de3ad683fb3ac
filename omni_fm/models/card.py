"""The model card. It names no subject."""

from collections.abc import Mapping
from typing import Any

from omni_fm.models.config import ModelConfig
from omni_fm.writing import interval_text, markdown, markdown_table, score_text


def model_card(config: ModelConfig, parameters: int, results: Mapping[str, Any]) -> str:
    purpose = (
        f"tells apart {markdown(', '.join(config.classes))}" if config.classes else "embeds EEG"
    )
    lines = [
        f"# {markdown(config.encoder.name)}",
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
        *(["", _bridged(config)] if config.layouts else []),
        "",
        "## Training",
        "",
        *(f"- {markdown(lesson.describe())}" for lesson in config.history),
        *([] if config.history else ["None: the weights are random."]),
    ]
    if "metrics" in results:
        contenders = {"Model": results["metrics"], **results["baselines"]}
        lines += ["", f"## Test scores, by {results['unit']}", ""]
        lines += markdown_table(
            ["Metric", *contenders, "Model's 95% interval"],
            (
                [
                    name,
                    *(score_text(scores[name]) for scores in contenders.values()),
                    interval_text(*results["intervals"]["model"][name] or ()),
                ]
                for name in results["metrics"]
            ),
        )
    if notes := results.get("notes", []) + results.get("verdicts", []):
        lines += ["", "## Limits", "", *(f"- {markdown(note)}" for note in notes)]
    return "\n".join(lines) + "\n"


def _bridged(config: ModelConfig) -> str:
    counts = ", ".join(map(str, config.channel_counts))
    return (
        f"It was fine-tuned on windows of {counts} channel(s). Give it one subject at a time, with "
        "the channels in the order of fine-tuning. If it is calibrated on each subject, give it "
        "much of that subject's usual signal, as the windows themselves or as `reference=`."
    )
