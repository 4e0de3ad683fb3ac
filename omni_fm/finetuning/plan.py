"""Plan a fine-tuning: decide which model to build, and how to prepare its input.

Nothing is trained here. Windows that the model cannot take are refused.

The *recipe* holds the user's settings. The windows are stored in *shard sets*, and a *fold* is one
division of them into training, validation and test sets. The *config* is the description that is
saved with a model. The *transform* turns stored windows into the model's input: it orders the
channels, resamples, and may *calibrate*, which means adapting to each subject, as by whitening.

The *adapter* is the plugin that fits the encoder to the task. An adapter that *bridges* accepts
subjects with different lists of channels, which are called *layouts*. In a *transfer*, the model is
trained on one population and tested on another, the *target*.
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
    """All that is decided before the training of a fold starts.

    Attributes
    ----------
    recipe : FinetuneRecipe
    start : Model or None
        The model to start from, if there is one.
    adapter : Adapter
    config : ModelConfig
        The new model's config. Its decision thresholds and the record of this fine-tuning are added
        after training.
    transform : Transform
    """

    recipe: FinetuneRecipe
    start: Model | None
    adapter: Adapter
    config: ModelConfig
    transform: Transform

    def window_source(self, fold: Fold) -> ShardSource:
        """Return a reader of transformed windows for one fold.

        A subject is calibrated on its training windows. A subject that has none is calibrated on
        all of its windows, unless the fold forbids that and raises an error.
        """
        labelled = fold.labelled
        source = ShardSource(
            labelled.cohort.shards, labelled.used, self.transform, fold.training_mask
        )
        if source.references:  # the windows to calibrate on, or None without calibration
            fold.check_self_calibration(source.references.self_calibrated_recordings)
        return source


def make_plan(recipe: FinetuneRecipe, fold: Fold, start: Model | None) -> Plan:
    """Make the plan for fine-tuning the model ``start``, or a new encoder if that is None.

    The plan does not depend on which fold of a split is passed.
    """
    if start and config_of(start).layouts:
        raise InputError(
            "The model to start from is aligned to its own subjects' channels. Start from a "
            "pretrained model, or from none."
        )
    labelled = fold.labelled
    shards, used_mask = labelled.cohort.shards, labelled.used
    adapter: Adapter = registry.build("adapter", recipe.adapter)
    bridge = bridge_channels(adapter, fold)

    # ``encoder.needs`` says which input an encoder accepts. A new encoder can be built only when
    # the shape of the windows is known, so first find the shape with a provisional transform.
    transform, sfreqs = _provisional_transform(fold, start, bridge)
    n_channels, n_samples = ShardSource(shards, used_mask, transform).window_shape()
    shape = Shape(
        channels=bridge.encoder_channels or n_channels,
        samples=n_samples,
        sfreq=min(sfreqs.values()),
    )
    if start:
        shape = config_of(start).shape  # the encoder must be built as it was for pretraining
    config = _new_config(recipe, fold, shape, sfreqs, bridge)
    if start and adapter.keeps_weights:
        earlier_training = {"history": config_of(start).history, "seen": config_of(start).seen}
        config = config.model_copy(update=earlier_training)

    # An adapter that bridges wraps the encoder in an outer encoder. The windows must then meet the
    # needs of the outer one.
    encoder = encoder_of(build_network(config)) if bridge.layouts else build_encoder(config)
    channel_names = []
    if encoder.needs.channels > 1 and not bridge.layouts:
        # Keep the channels of the model to start from. If it names none, use those of the data.
        channel_names = list(transform.channels) or shared_channels(
            shards, used_mask, in_any_order=True
        )
    transform = replace(transform, channels=channel_names)
    # This call is only a check: it raises an error if the encoder cannot take the windows.
    ShardSource(shards, used_mask, replace(transform, needs=encoder.needs)).window_shape()
    config = config.model_copy(update={"channels": channel_names})
    return Plan(recipe, start, adapter, config, transform.for_encoder(encoder))


def _provisional_transform(
    fold: Fold, start: Model | None, bridge: ChannelBridge
) -> tuple[Transform, SfreqMap]:
    """Return a transform that is enough to find the windows' shape, and the sampling rates.

    It is based on the transform of the model to start from, if there is one, without calibration.
    """
    transform = replace(transform_of(start), calibrate=None) if start else Transform()
    pretraining_settings = config_of(start).preprocessing if start and transform.resamples else []
    needs_one_sfreq = bool(bridge.layouts) or fold.target_recordings is not None
    recordings = fold.labelled.cohort.recordings[fold.labelled.used]
    sfreqs = choose_sfreqs(recordings, pretraining_settings, needs_one_sfreq)
    transform = replace(transform, model_sfreq=lambda sfreq, modality: sfreqs[sfreq, modality])
    if bridge.layouts:
        transform = transform.bridging(bridge.layouts)
    return transform, sfreqs


def _new_config(
    recipe: FinetuneRecipe, fold: Fold, shape: Shape, sfreqs: SfreqMap, bridge: ChannelBridge
) -> ModelConfig:
    """Describe the model to be built. ``sfreqs`` maps the stored sampling rates to the model's."""
    shard_settings = _sharded_preprocessing(fold)
    return ModelConfig(
        encoder=Choice.model_validate(recipe.model),
        shape=shape,
        layouts=bridge.layouts,
        target_channels=bridge.target_channels,
        preprocessing=[
            at_sfreq(settings, sfreqs[settings.sfreq, settings.modality])
            for settings in shard_settings
        ],
        # The stored sampling rate of each modality (scalp or iEEG). Later entries overwrite earlier
        # ones, so the list is reversed to keep each modality's first entry.
        sharded_at={settings.modality: settings.sfreq for settings in reversed(shard_settings)},
        adapter=recipe.adapter,
        task=recipe.task,
        classes=fold.labelled.classes,
        unit=fold.labelled.task.unit.name,
        findings=_findings(fold.labelled),
    )


def _sharded_preprocessing(fold: Fold) -> list[ResolvedPreprocessing]:
    """List the distinct preprocessing settings with which the used recordings were stored.

    ``omni-fm predict`` applies the first settings to new recordings. So the list starts with the
    settings of the recordings that the task scores (in a transfer, those of the target).
    """
    labelled = fold.labelled
    scored_mask = labelled.recordings_of(labelled.scored)
    if fold.target_recordings is not None:
        scored_mask &= fold.target_recordings
    scored_settings = distinct_preprocessing(labelled.cohort.shards, scored_mask)
    all_settings = distinct_preprocessing(labelled.cohort.shards, labelled.used)
    return scored_settings + [
        settings for settings in all_settings if settings not in scored_settings
    ]


def _findings(labelled: LabelledWindows) -> Findings:
    """Choose the *findings*: the classes that ``omni-fm predict`` will report as events.

    The task may name them. By default, they are the second of two classes, or else all classes.
    """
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
