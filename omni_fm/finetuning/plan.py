"""Plan a fine-tuning: the config of the model to be made, and the transform of its windows.

Nothing is trained here. Windows that the model could not take are refused.
"""

from dataclasses import dataclass, replace

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.fitting import Adapter
from omni_fm.extension.options import Choice
from omni_fm.finetuning.bridging import ChannelBridge, bridge_channels
from omni_fm.finetuning.sfreqs import SfreqMap, at_sfreq, choose_sfreqs
from omni_fm.inference.model import Model, config_of, transform_of
from omni_fm.inference.sources.shard_channels import shared_channels
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.inference.transform import Transform
from omni_fm.models.config import Findings, ModelConfig, Shape
from omni_fm.models.network import build_encoder, build_network, encoder_of
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.shards.settings import distinct_preprocessing
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.splits.fold import Fold


@dataclass(frozen=True)
class Plan:
    """What the folds of a fine-tuning share.

    Attributes
    ----------
    recipe : FinetuneRecipe
    start : Model or None
        The model to start from.
    adapter : Adapter
    config : ModelConfig
        The new model's config, still without its thresholds and this stage of its history.
    transform : Transform
        What makes the shard sets' windows fit the new model.
    """

    recipe: FinetuneRecipe
    start: Model | None
    adapter: Adapter
    config: ModelConfig
    transform: Transform

    def window_source(self, fold: Fold) -> ShardSource:
        """Open the windows for one fold. Only those that it may fit on calibrate a subject."""
        labelled = fold.labelled
        source = ShardSource(
            labelled.cohort.shards, labelled.used, self.transform, fold.training_mask
        )
        if source.references:
            fold.check_self_calibration(source.references.self_calibrated_recordings)
        return source


def make_plan(recipe: FinetuneRecipe, fold: Fold, start: Model | None) -> Plan:
    """Make the plan. It is the same for every fold of a split, so any of them will do."""
    if start and config_of(start).layouts:
        raise InputError(
            "The model to start from is aligned to its own subjects' channels. Start from a "
            "pretrained model, or from none."
        )
    labelled = fold.labelled
    shards, used = labelled.cohort.shards, labelled.used
    adapter: Adapter = registry.build("adapter", recipe.adapter)
    bridge = bridge_channels(adapter, fold)

    # A new encoder's needs depend on the windows' shape, so the shape is found without them.
    transform, sfreqs = _provisional_transform(fold, start, bridge)
    n_channels, n_samples = ShardSource(shards, used, transform).window_shape()
    shape = Shape(
        channels=bridge.encoder_channels or n_channels,
        samples=n_samples,
        sfreq=min(sfreqs.values()),
    )
    config = _new_config(recipe, fold, config_of(start).shape if start else shape, sfreqs, bridge)
    if start and adapter.keeps_weights:
        inherited = {"history": config_of(start).history, "seen": config_of(start).seen}
        config = config.model_copy(update=inherited)

    # An adapter that bridges wraps the encoder in another, whose needs are the ones that count.
    encoder = encoder_of(build_network(config)) if bridge.layouts else build_encoder(config)
    channels = []
    if encoder.needs.channels > 1 and not bridge.layouts:
        channels = list(transform.channels) or shared_channels(shards, used, in_any_order=True)
    transform = replace(transform, channels=channels)
    ShardSource(shards, used, replace(transform, needs=encoder.needs)).window_shape()
    config = config.model_copy(update={"channels": channels})
    return Plan(recipe, start, adapter, config, transform.for_encoder(encoder))


def _provisional_transform(
    fold: Fold, start: Model | None, bridge: ChannelBridge
) -> tuple[Transform, SfreqMap]:
    """Take the transform of the model to start from, with this run's rates and channels."""
    transform = replace(transform_of(start), calibrate=None) if start else Transform()
    pretrained_on = config_of(start).preprocessing if start and transform.resamples else []
    needs_one_sfreq = bool(bridge.layouts) or fold.target_recordings is not None
    recordings = fold.labelled.cohort.recordings[fold.labelled.used]
    sfreqs = choose_sfreqs(recordings, pretrained_on, needs_one_sfreq)
    transform = replace(transform, model_sfreq=lambda sfreq, modality: sfreqs[sfreq, modality])
    if bridge.layouts:
        transform = transform.bridging(bridge.layouts)
    return transform, sfreqs


def _new_config(
    recipe: FinetuneRecipe, fold: Fold, shape: Shape, sfreqs: SfreqMap, bridge: ChannelBridge
) -> ModelConfig:
    sharded = _sharded_preprocessing(fold)
    return ModelConfig(
        encoder=Choice.model_validate(recipe.model),
        shape=shape,
        layouts=bridge.layouts,
        target_channels=bridge.target_channels,
        preprocessing=[at_sfreq(each, sfreqs[each.sfreq, each.modality]) for each in sharded],
        # Reversed, so that each modality keeps the rate of its first settings.
        sharded_at={settings.modality: settings.sfreq for settings in reversed(sharded)},
        adapter=recipe.adapter,
        task=recipe.task,
        classes=fold.labelled.classes,
        unit=fold.labelled.task.unit.name,
        findings=_findings(fold.labelled),
    )


def _sharded_preprocessing(fold: Fold) -> list[ResolvedPreprocessing]:
    """List the shards' settings. ``predict`` takes the first, so the tested ones come first."""
    labelled = fold.labelled
    scored = labelled.recordings_of(labelled.scored)
    if fold.target_recordings is not None:
        scored &= fold.target_recordings
    first = distinct_preprocessing(labelled.cohort.shards, scored)
    in_use = distinct_preprocessing(labelled.cohort.shards, labelled.used)
    return first + [settings for settings in in_use if settings not in first]


def _findings(labelled: LabelledWindows) -> Findings:
    labels, classes = labelled.labels, labelled.classes
    if labels.findings is not None:
        classes = list(labels.findings)
    elif len(classes) == 2:
        classes = classes[1:]
    return Findings(
        classes=classes,
        on_all_channels=labels.on_all_channels,
        seizures=list(labels.seizures.classes) if labels.seizures else [],
    )
