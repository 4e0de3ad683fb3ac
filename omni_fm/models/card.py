"""The model card. It names no subject."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from omni_fm.models.config import ModelConfig
from omni_fm.models.packages import outside_packages
from omni_fm.tables.writing import interval_text, markdown, markdown_table, score_text

_FOR_THE_HUB = ["---", "library_name: omni-fm", "tags: [eeg, epilepsy, omni-fm]", "---", ""]
_ALWAYS = (
    "It is for research, not diagnosis.",
    "It may do far worse on other patients, devices, montages or filters than those above.",
    "Its config holds salted hashes of the subjects that it has seen, with which omni-fm refuses "
    "to test on them. Whoever can guess a subject's code can check whether it is there.",
)
_WITH_TRANSFORMERS = """```python
import omni_fm  # makes AutoModel know this kind of model
from transformers import AutoModel

model = AutoModel.from_pretrained(folder_or_hub_id)
model(windows).pooler_output  # a tensor (batch, time) in µV, at model.config.sfreq
```"""


def for_transformers(card: str) -> str:
    return re.sub(r"```python\n.*?```", _WITH_TRANSFORMERS, card, count=1, flags=re.S)


def model_card(config: ModelConfig, parameters: int, results: Mapping[str, Any]) -> str:
    purpose = (
        f"tells apart {markdown(', '.join(config.classes))}" if config.classes else "embeds EEG"
    )
    needed = outside_packages(config)
    uses = {
        "To load it": needed,
        "To score it": outside_packages(config, "task", "baseline") - needed,
    }
    lines = [
        *_FOR_THE_HUB,
        f"# {markdown(config.encoder.name)}",
        "",
        f"An omni-fm model that {purpose}. Its encoder has {parameters:,} parameters.",
        *(f"{use}, also install `{name}`." for use, own in uses.items() for name in sorted(own)),
        "",
        "```python",
        "import omni_fm",
        "",
        "model = omni_fm.load_model(folder_or_hub_id)",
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
        "",
        *_scores(results),
        "",
        "## Limits",
        "",
    ]
    limits = [*_ALWAYS, *results.get("notes", []), *results.get("verdicts", [])]
    return "\n".join([*lines, *(f"- {markdown(note)}" for note in limits), ""])


def _scores(results: Mapping[str, Any]) -> Iterator[str]:
    if "metrics" not in results:
        yield from ("## Scores", "", "omni-fm has not scored it on a task.")
        if validation := results.get("validation"):
            yield f"Its pretraining loss on the data kept back is {validation['loss']:.3f}."
        return
    contenders = {"Model": results["metrics"], **results["baselines"]}
    yield from (f"## Test scores, by {markdown(results['unit'])}", "")
    yield from markdown_table(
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


def _bridged(config: ModelConfig) -> str:
    counts = ", ".join(map(str, config.channel_counts))
    return (
        f"It was fine-tuned on windows of {counts} channel(s). Give it one subject at a time, with "
        "the channels in the order of fine-tuning. If it is calibrated on each subject, give it "
        "much of that subject's usual signal, as the windows themselves or as `calibrate_on=`."
    )


def users_words(config: ModelConfig) -> dict[str, list[str]]:
    """Only their owner can tell whether one of these words identifies a person."""
    chosen = [config.encoder, config.objective, config.adapter, config.task]
    values = [value for own in chosen if own for value in own.options.values()]
    found = {
        "datasets": [name for lesson in config.history for name in lesson.datasets],
        "weights": [lesson.source for lesson in config.history if lesson.source],
        "classes": config.classes,
        "channels": [*config.channels, *(c for own in config.preprocessing for c in own.channels)],
        "options": [
            word
            for value in values
            for word in (value if isinstance(value, list | dict) else [value])
            if isinstance(word, str)
        ],
    }
    return {key: list(dict.fromkeys(own)) for key, own in found.items() if own}
