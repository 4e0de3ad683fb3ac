"""Write the model card, which is the README.md of a model folder. It names no subject.

``results`` is the content of a run's ``results.json``. Its ``notes`` and ``verdicts`` are sentences
on the limits of the scores, such as a baseline that the model does not beat.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from omni_fm.models.config import ModelConfig
from omni_fm.models.packages import third_party_packages
from omni_fm.models.training_profile import TrainingProfile
from omni_fm.tables.writing import escape_markdown, interval_text, markdown_table, score_text

_HUB_METADATA = ["---", "library_name: omni-fm", "tags: [eeg, epilepsy, omni-fm]", "---"]
_LIMITS_OF_EVERY_MODEL = (
    "This model is for research, not diagnosis.",
    "The model may do far worse on other patients, devices, montages or filters than those above.",
    "The config holds salted hashes of the subjects that the model has seen, with which omni-fm "
    "refuses to test on them. Whoever can guess a subject's code can check whether it is there.",
)
_TRANSFORMERS_EXAMPLE = """```python
import omni_fm  # makes AutoModel know this kind of model
from transformers import AutoModel

model = AutoModel.from_pretrained(folder_or_hub_id)
model(windows).pooler_output  # a tensor (batch, time) in µV, at model.config.sfreq
```"""


def model_card(config: ModelConfig, n_parameters: int, results: Mapping[str, Any]) -> str:
    """Return the card as Markdown. ``results`` are those of the run that made the model."""
    limits = [*_LIMITS_OF_EVERY_MODEL, *results.get("notes", []), *results.get("verdicts", [])]
    training = [f"- {escape_markdown(stage.describe())}" for stage in config.history]
    sections = [
        _HUB_METADATA,
        _introduction(config, n_parameters),
        _input_section(config),
        ["## Training", "", *(training or ["None: the weights are random."])],
        _scores_section(results),
        ["## Limits", "", *(f"- {escape_markdown(note)}" for note in limits)],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def for_transformers(card: str) -> str:
    """Replace the card's code example with one that uses transformers."""
    return re.sub(r"```python\n.*?```", _TRANSFORMERS_EXAMPLE, card, count=1, flags=re.S)


def users_words(config: ModelConfig) -> dict[str, list[str]]:
    """List the free text in a config by topic, such as the names of datasets and classes.

    Before sharing a model, its owner can then check that none of this text identifies a person.
    """
    option_words = []
    for choice in (config.encoder, config.objective, config.adapter, config.task):
        for value in choice.options.values() if choice else ():
            items = value if isinstance(value, list | dict) else [value]
            option_words += [item for item in items if isinstance(item, str)]
    sharded_channels = [name for settings in config.preprocessing for name in settings.channels]
    words_by_topic = {
        "datasets": [name for stage in config.history for name in stage.datasets],
        "weights": [stage.source for stage in config.history if stage.source],
        "classes": config.classes,
        "channels": [*config.channels, *sharded_channels],
        "options": option_words,
    }
    return {topic: list(dict.fromkeys(words)) for topic, words in words_by_topic.items() if words}


def _introduction(config: ModelConfig, n_parameters: int) -> Iterator[str]:
    if config.classes:
        purpose = f"tells apart {escape_markdown(', '.join(config.classes))}"
        method = "predict_proba"
    else:
        purpose = "embeds EEG"
        method = "embed"
    yield f"# {escape_markdown(config.encoder.name)}"
    yield ""
    yield f"An omni-fm model that {purpose}. Its encoder has {n_parameters:,} parameters."
    needed_to_load = third_party_packages(config)
    for package in sorted(needed_to_load):
        yield f"To load it, also install `{package}`."
    for package in sorted(third_party_packages(config, "task", "baseline") - needed_to_load):
        yield f"To score it, also install `{package}`."
    yield from (
        "",
        "```python",
        "import omni_fm",
        "",
        "model = omni_fm.load_model(folder_or_hub_id)",
        f"model.{method}(windows, sfreq={config.shape.sfreq:g})  # windows in µV",
        "```",
    )


def _input_section(config: ModelConfig) -> Iterator[str]:
    yield "## Input"
    yield ""
    yield "| Modality | Rate (Hz) | Window (s) | Montage | Notch | High-pass (Hz) | Low-pass (Hz) |"
    yield "|---|---|---|---|---|---|---|"
    for settings in config.preprocessing:
        yield (
            f"| {settings.modality} | {settings.sfreq:g} | {settings.window:g} "
            f"| {settings.montage} | {settings.notch} "
            f"| {settings.highpass or 'none'} | {settings.lowpass or 'none'} |"
        )
    for profile in config.profiles:
        yield ""
        yield _profile_sentence(profile)
    if config.layouts:  # the model takes subjects with different sets of channels
        counts = ", ".join(map(str, config.channel_counts))
        yield ""
        yield (
            f"The model was fine-tuned on windows of {counts} channel(s). Give it one subject at a "
            "time, with the channels in the order of fine-tuning. If it is calibrated on each "
            "subject, give it much of that subject's usual signal, as the windows themselves or as "
            "`calibrate_on=`."
        )


def _profile_sentence(profile: TrainingProfile) -> str:
    def span(bounds: tuple[float, float]) -> str:
        return " to ".join(dict.fromkeys(f"{bound:g}" for bound in bounds))

    parts = [f"a bandwidth of {span(profile.bandwidth)} Hz"]
    if profile.amplitude:
        parts.append(f"an amplitude of {span(profile.amplitude)} µV (RMS, 2 to 30 Hz)")
    for line, height in profile.line_noise.items():
        parts.append(f"a peak of at most {height:.0f} dB at {line} Hz")
    if profile.montages:
        parts.append(f"a {' or '.join(profile.montages)} montage")
    return f"A sample of the {profile.modality} fine-tuning windows had {'; '.join(parts)}."


def _scores_section(results: Mapping[str, Any]) -> Iterator[str]:
    if "metrics" not in results:
        yield from ("## Scores", "", "omni-fm has not scored this model on a task.")
        if "loss" in (validation := results.get("validation") or {}):
            yield f"The pretraining loss on the validation data is {validation['loss']:.3f}."
        return
    scores_by_method = {"Model": results["metrics"], **results["baselines"]}
    rows = [
        [
            metric,
            *(score_text(scores[metric]) for scores in scores_by_method.values()),
            # An interval is [low, high], or None if the metric has none.
            interval_text(*results["intervals"]["model"][metric] or ()),
        ]
        for metric in results["metrics"]
    ]
    yield from (f"## Test scores, by {escape_markdown(results['unit'])}", "")
    yield from markdown_table(["Metric", *scores_by_method, "Model's 95% interval"], rows)
