"""Plan a fine-tuning: decide which model to build, and how to prepare its input.

Nothing is trained here. The plan has two main parts:

- The *config* describes the new model, and is saved with it.
- The *transform* turns stored windows into the model's input. It orders the channels and
  resamples. It may also *calibrate*, which means adapting to each subject, as by whitening.

A *fold* is one division of the windows into training, validation and test sets. In it,
``labelled.scored`` marks the windows that a test would predict, and ``labelled.used`` marks the
recordings that have any window to train on or to predict.
"""

from dataclasses import dataclass, replace

import numpy as np

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension import registry
from omni_fm.extension.encoder import Encoder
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

    Windows that the model cannot take are refused. The plan is the same for every fold of a split.
    """
    if start and config_of(start).layouts:
        raise InputError(
            "The model to start from is aligned to its own subjects' channels, so it cannot be "
            "fine-tuned again. Start from a pretrained model, or from none."
        )
    # The adapter is the plugin that fits the encoder. Some adapters *bridge*: they accept subjects
    # with different lists of channels (*layouts*). For all others, ``bridge.layouts`` is empty.
    adapter: Adapter = registry.build("adapter", recipe.adapter)
    bridge = bridge_channels(adapter, fold)
    sfreqs = _model_sfreqs(fold, start, bridge)

    # Only a built encoder can say what input it needs, and building one takes the windows' shape.
    # So a first transform, which does not know the new encoder yet, finds that shape.
    first_transform = _transform_without_encoder(start, bridge, sfreqs)
    n_channels, n_samples = _checked_window_shape(fold, first_transform)
    window_shape = Shape(
        channels=bridge.encoder_channels or n_channels,
        samples=n_samples,
        sfreq=min(sfreqs.values()),
    )
    config = _new_config(recipe, fold, window_shape, sfreqs, bridge)
    if start:
        config = _with_pretraining(config, config_of(start), adapter.keeps_weights)

    # An adapter that bridges wraps the encoder in an outer one, which is what gets the windows.
    encoder = encoder_of(build_network(config)) if bridge.layouts else build_encoder(config)
    channels = [] if bridge.layouts else _channel_names(encoder, fold, start)
    transform = replace(first_transform, channels=channels).for_encoder(encoder)
    _checked_window_shape(fold, transform)
    return Plan(recipe, start, adapter, config.model_copy(update={"channels": channels}), transform)


def _model_sfreqs(fold: Fold, start: Model | None, bridge: ChannelBridge) -> SfreqMap:
    """Map each stored sampling rate and modality to the rate at which the new model gets it."""
    pretraining_settings = []
    if start and transform_of(start).resamples:  # the encoder knows only certain rates
        pretraining_settings = config_of(start).preprocessing
    # A transfer trains on one population and tests on another, its *target*. They share batches.
    is_transfer = fold.target_recordings is not None
    recordings = fold.labelled.cohort.recordings[fold.labelled.used]
    needs_one_sfreq = is_transfer or bool(bridge.layouts)
    return choose_sfreqs(recordings, pretraining_settings, needs_one_sfreq)


def _transform_without_encoder(
    start: Model | None, bridge: ChannelBridge, sfreqs: SfreqMap
) -> Transform:
    """Give this run's sampling rates and layouts to the transform of ``start``, or to a new one."""
    transform = transform_of(start) if start else Transform()
    transform = replace(transform, model_sfreq=lambda sfreq, modality: sfreqs[sfreq, modality])
    return transform.bridging(bridge.layouts) if bridge.layouts else transform


def _checked_window_shape(fold: Fold, transform: Transform) -> tuple[int, int]:
    """Return the transformed windows' (channels, samples), or refuse windows that do not fit."""
    without_calibration = replace(transform, calibrate=None)  # which changes no shape
    shards = fold.labelled.cohort.shards
    return ShardSource(shards, fold.labelled.used, without_calibration).window_shape()


def _channel_names(encoder: Encoder, fold: Fold, start: Model | None) -> list[str]:
    """Name, in order, the channels that a multi-channel encoder takes together.

    The list is empty for an encoder that takes one channel at a time. It is also empty if the
    recordings have different channels, which the encoder then gets by position.
    """
    if encoder.needs.channels == 1:
        return []
    if start and config_of(start).channels:
        return config_of(start).channels
    return shared_channels(fold.labelled.cohort.shards, fold.labelled.used, in_any_order=True)


def _with_pretraining(config: ModelConfig, start: ModelConfig, keeps_weights: bool) -> ModelConfig:
    """Build the encoder as it was pretrained. If its weights stay, so does their history."""
    inherited: dict[str, object] = {"shape": start.shape}
    if keeps_weights:
        inherited |= {"history": start.history, "seen": start.seen}
    return config.model_copy(update=inherited)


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
    scored_mask = labelled.recordings_of(labelled.scored) & np.logical_not(
        fold.background_recordings
    )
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
        on_all_channels=labels.on_all_channels,  # if so, events come from the channels' mean
        seizures=list(labels.seizures.classes) if labels.seizures else [],
    )
