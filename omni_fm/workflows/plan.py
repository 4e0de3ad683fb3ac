"""Plans a fine-tuning: the model to be made, and the windows as it will take them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from omni_fm.evaluation.folds import Fold
from omni_fm.evaluation.labelling import Labelled
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.fitting import Adapter
from omni_fm.extension.networks import InputNeeds
from omni_fm.extension.options import Choice
from omni_fm.models.channels import Layouts, channel_counts, layouts_in, shared_channels
from omni_fm.models.config import Findings, ModelConfig, Seen, Shape
from omni_fm.models.model import Model, config_of
from omni_fm.models.network import build_encoder, build_network, encoder_of
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.signals.preprocessing import Resolved
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.calibration import Calibrate
from omni_fm.workflows.examples import ShardExamples, as_sharded, rates_for


@dataclass(frozen=True)
class Plan:
    """What the folds of a run share. ``start`` is the model that it was given."""

    recipe: FinetuneRecipe
    labelled: Labelled
    start: Model | None
    ranks: Ranks

    def __post_init__(self) -> None:
        if self.start and config_of(self.start).layouts:
            raise InputError(
                "The model to start from is aligned to its own subjects' channels. Start from a "
                "pretrained model, or from none."
            )

    @cached_property
    def adapter(self) -> Adapter:
        return registry.build("adapter", self.recipe.adapter)

    @cached_property
    def _target(self) -> np.ndarray | None:
        names = self.recipe.data.target
        return self.labelled.cohort.named(names) if names else None

    @cached_property
    def _target_channels(self) -> int | None:
        counts = channel_counts(self.labelled.cohort.shards)
        return None if self._target is None else int(counts[self._target].min())

    @cached_property
    def _bridged(self) -> int | None:
        """The encoder's number of channels, if the adapter brings the windows to one."""
        counts = channel_counts(self.labelled.cohort.shards)[self.labelled.used]
        return self.adapter.bridge(np.unique(counts).tolist(), self._target_channels)

    @cached_property
    def _layouts(self) -> Layouts | None:
        shards, used = self.labelled.cohort.shards, self.labelled.used
        return layouts_in(shards, used) if self._bridged else None

    @cached_property
    def as_sharded(self) -> ShardExamples:
        return as_sharded(self.labelled.cohort.shards, self.ranks)

    @cached_property
    def _converted(self) -> ShardExamples:
        """Windows are brought to the pretrained model's rate for their modality.

        A modality that it has not met stays as it was sharded, since fine-tuning will teach it.
        So do two modalities at one rate that it knows, which have to share their batches.
        The two sides of a transfer are brought to the lowest of their rates.
        """
        cohort, used = self.labelled.cohort, self.labelled.used
        needs = encoder_of(self.start.network).needs if self.start else InputNeeds()
        known = config_of(self.start).preprocessing if self.start and not needs.any_sfreq else []
        stored, modalities = (cohort.recordings[key] for key in ("sfreq", "modality"))
        one_rate = any((stored[used] == own.sfreq).all() for own in known)
        kept = one_rate and modalities[used].nunique() > 1
        met = modalities.isin([own.modality for own in known]).to_numpy() & (not kept)
        rates = rates_for(cohort.shards, used & met, known)
        if self._layouts or self._target is not None:
            rates[used] = rates[used & met if (used & met).any() else used].min()
        windows = ShardExamples(cohort.shards, rates, needs, self.ranks)
        if self._layouts:
            needs = replace(needs, any_channels=True)
            return replace(windows, needs=needs, order=self._layouts.order)
        names = config_of(self.start).channels if self.start else []
        return windows.with_channels(names, used)

    @cached_property
    def _outermost(self) -> tuple[InputNeeds, Calibrate | None]:
        """What the network's own encoder needs, and how it is calibrated."""
        build = build_network if self._layouts else build_encoder
        encoder = encoder_of(build(self.config))
        return encoder.needs, encoder.calibrate if encoder.needs.calibrated else None

    @property
    def takes_channels_together(self) -> bool:
        return self._outermost[0].channels > 1 and not self._layouts

    @cached_property
    def channels(self) -> list[str]:
        """Name the channels, if the encoder takes them together and the recordings agree."""
        if not self.takes_channels_together:
            return []
        if self.start and config_of(self.start).channels:
            return config_of(self.start).channels
        return shared_channels(self.labelled.cohort.shards, self.labelled.used, in_any_order=True)

    @cached_property
    def _windows(self) -> ShardExamples:
        used, windows = self.labelled.used, replace(self._converted, needs=self._outermost[0])
        windows = windows if self._layouts else windows.with_channels(self.channels, used)
        windows.at(np.flatnonzero(used[self.labelled.recording])).shape()
        return windows

    def windows(self, fold: Fold) -> ShardExamples:
        """Give the windows as the model takes them. Those that it cannot take are refused here."""
        if not (calibrate := self._outermost[1]):
            return self._windows
        layouts = self._layouts or layouts_in(self._windows.shards, self.labelled.used)
        windows = self._windows.calibrated(calibrate, layouts, fold.given)
        if self._target is not None and windows.calibration and windows.calibration.on_itself:
            names = windows.shards.recordings["recording"][windows.calibration.on_itself]
            raise InputError(
                f"The channels of {listing(names, 3)} are not those of its subject's training "
                "part, so only test windows could calibrate it. Shard that subject with one list "
                "of channels=, give these recordings a `series` of their own in "
                "tables.recordings, or set data.transductive=true."
            )
        return windows

    @cached_property
    def config(self) -> ModelConfig:
        """Describe the model to be made, as it is before fine-tuning."""
        labelled, labels, windows = self.labelled, self.labelled.labels, self._converted
        cohort, used, classes = labelled.cohort, labelled.used, labelled.classes
        before = config_of(self.start) if self.start else None
        inherited = before if self.adapter.keeps_weights else None
        channels, samples = windows.at(np.flatnonzero(used[labelled.recording])).shape()
        stored = cohort.recordings[["modality", "sfreq"]][used].itertuples(index=False, name=None)
        given = dict(zip(stored, windows.rates[used].tolist(), strict=True))
        # Those of the scored windows, or of the target's, come first, and `predict` takes them.
        first = labelled.recordings_of(labelled.scored)
        sharded = cohort.preprocessing(first if self._target is None else first & self._target)
        sharded += [own for own in cohort.preprocessing(used) if own not in sharded]
        found = (
            (classes[1:] if len(classes) == 2 else classes)
            if labels.findings is None
            else labels.findings
        )
        return ModelConfig(
            encoder=Choice.model_validate(self.recipe.model),
            shape=before.shape
            if before
            else Shape(
                channels=self._bridged or channels, samples=samples, sfreq=min(given.values())
            ),
            layouts=self._layouts.names if self._layouts else [],
            target_channels=self._target_channels,
            preprocessing=[_at_rate(own, given[own.modality, own.sfreq]) for own in sharded],
            sharded_at={own.modality: own.sfreq for own in reversed(sharded)},
            adapter=self.recipe.adapter,
            task=self.recipe.task,
            classes=classes,
            unit=labelled.task.unit.name,
            findings=Findings(
                classes=list(found),
                on_all_channels=labels.on_all_channels,
                seizures=list(labels.seizures.classes) if labels.seizures else [],
            ),
            history=inherited.history if inherited else [],
            seen=inherited.seen if inherited else Seen(),
        )


def _at_rate(settings: Resolved, sfreq: float) -> Resolved:
    """Resampling takes the place of a low-pass that the new rate cannot hold."""
    lowpass = settings.lowpass if (settings.lowpass or 0) < sfreq / 2 else None
    return settings.model_copy(update={"sfreq": sfreq, "lowpass": lowpass})
