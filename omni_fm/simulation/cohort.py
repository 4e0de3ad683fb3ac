"""Simulate a cohort (a group of subjects with one recording each), and write it as BIDS."""

from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from omni_fm.extension.options import Options, validate
from omni_fm.extension.recordings import Modality
from omni_fm.progress import progress
from omni_fm.simulation.bids import create_dataset, write_recording
from omni_fm.simulation.species import SPECIES, simulate_species_recording
from omni_fm.simulation.subject import (
    MAX_CONTACTS,
    SCALP_CHANNELS,
    SFREQ,
    Subject,
    as_interictal,
    draw_subject,
    simulate_recording,
)
from omni_fm.storage import StrPath

# A recording is held in memory. This many samples take about 1 GB.
_MAX_IEEG_SAMPLES = len(SCALP_CHANNELS) * 3600 * SFREQ["ieeg"]


class _Settings(Options):
    seed: int = Field(ge=0, description="The seed of all random numbers.")
    scalp: int = Field(ge=0, le=1000, description="The number of subjects with scalp EEG.")
    ieeg: int = Field(ge=0, le=1000, description="The number of subjects with intracranial EEG.")
    channels: int = Field(
        ge=2, le=MAX_CONTACTS, description="The number of channels in each recording."
    )
    scalp_seconds: int = Field(
        ge=20, le=8 * 3600, description="The length of each scalp recording, in seconds."
    )
    ieeg_seconds: int = Field(
        ge=20, le=3600, description="The length of each intracranial recording, in seconds."
    )
    interictal: bool = Field(
        description="Simulate no seizures, and make the spikes and HFOs easier to detect."
    )
    # A default is not saved with the cohort, so that a cohort's files do not depend on which keys
    # the release that made it had.
    ieeg_sfreq: int = Field(
        SFREQ["ieeg"],
        ge=128,
        le=SFREQ["ieeg"],
        description="The sampling rate of intracranial EEG, in Hz.",
    )
    onset_channels: int | None = Field(
        None, ge=1, description="The number of channels in the seizure onset zone."
    )
    focal: bool = Field(False, description="Keep the seizures in the onset zone.")

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.scalp and self.channels > len(SCALP_CHANNELS):
            raise ValueError(
                f"channels should be at most {len(SCALP_CHANNELS)} for scalp EEG; pass scalp=0 to "
                "simulate only intracranial EEG"
            )
        if self.onset_channels and self.onset_channels > self.channels // 2:
            raise ValueError(
                f"onset_channels should be at most half of the {self.channels} channels"
            )
        if self.ieeg and self.channels * self.ieeg_seconds * self.ieeg_sfreq > _MAX_IEEG_SAMPLES:
            raise ValueError(
                f"an intracranial recording should have at most {_MAX_IEEG_SAMPLES:,} samples; "
                "lower channels, ieeg_seconds or ieeg_sfreq"
            )
        return self


class _SpeciesSettings(Options):
    seed: int = Field(ge=0, description="The seed of all random numbers.")
    subjects: int = Field(ge=1, le=1000, description="The number of subjects of each species.")
    seconds: int = Field(ge=60, le=3600, description="The length of each recording, in seconds.")


def simulate(
    out: StrPath,
    *,
    seed: int = 0,
    scalp: int = 9,
    ieeg: int = 9,
    channels: int = 8,
    scalp_seconds: int = 720,
    ieeg_seconds: int = 180,
    interictal: bool = False,
    ieeg_sfreq: int = 2000,
    onset_channels: int | None = None,
    focal: bool = False,
) -> Path:
    """Write simulated subjects with scalp and intracranial EEG as a BIDS dataset.

    Each subject has one recording. Its ``events.tsv`` lists wake, sleep, seizures, spikes,
    artifacts and, in intracranial EEG, high-frequency oscillations (HFOs). Its ``channels.tsv``
    marks the seizure onset zone. Every third subject is in the test split, and every second
    intracranial subject is seizure-free after a simulated resection.

    Parameters
    ----------
    out : path-like
        A folder that is new, is empty, or holds a cohort with the same arguments.
    seed : int
        The same seed and arguments give the same bytes.
    scalp : int
        The number of subjects with scalp EEG at 250 Hz, up to 1,000.
    ieeg : int
        The number of subjects with intracranial EEG, up to 1,000.
    channels : int
        The number of channels in each recording, from 2 to 19. With ``scalp=0``, up to 128.
    scalp_seconds : int
        The length of each scalp recording, from 20 seconds to 8 hours.
    ieeg_seconds : int
        The length of each intracranial recording, from 20 seconds to 1 hour.
    interictal : bool
        Make a cohort for spike and HFO detectors. It has no seizures, sharper and larger spikes,
        HFOs that stand out from the background, and a healthy region with many HFOs that have no
        spike.
    ieeg_sfreq : int
        The sampling rate of intracranial EEG, from 128 to 2,000 Hz. Below 600 Hz there are no HFOs.
    onset_channels : int, optional
        The number of channels in the seizure onset zone, up to half of them. Two subjects of one
        modality then share no channel of their zones, until there are more subjects than such
        zones fit. By default the zone is a quarter of the channels, at a random place.
    focal : bool
        Keep the seizures in the onset zone. By default they show on all channels, and are
        strongest in that zone.

    Returns
    -------
    Path
        The dataset's folder.

    Examples
    --------
    ::

        cohort = omni_fm.simulate("cohort", scalp=6, ieeg=0, scalp_seconds=240)
        omni_fm.shard(cohort, "shards")
    """
    arguments = {
        "seed": seed,
        "scalp": scalp,
        "ieeg": ieeg,
        "channels": channels,
        "scalp_seconds": scalp_seconds,
        "ieeg_seconds": ieeg_seconds,
        "interictal": interictal,
        "ieeg_sfreq": ieeg_sfreq,
        "onset_channels": onset_channels,
        "focal": focal,
    }
    options = validate(_Settings, arguments, "simulate")
    settings = options.model_dump(exclude_defaults=True)
    root = Path(out).expanduser()
    subject_counts: dict[Modality, int] = {"scalp": scalp, "ieeg": ieeg}
    with (
        create_dataset(root, settings, ("split", "outcome")) as participants,
        progress("simulating", scalp + ieeg, "subjects") as show_progress,
    ):
        for modality_number, (modality, n_subjects) in enumerate(subject_counts.items()):
            for number in range(n_subjects):
                # With a generator each, subjects do not depend on the size of the cohort.
                rng = np.random.default_rng([seed, modality_number, number])
                zone = _onset_zone(options, number)
                subject = draw_subject(
                    rng, modality, channels, seizure_free=number % 2 == 0, zone=zone
                )
                subject = replace(subject, focal=options.focal)
                if modality == "ieeg":
                    subject = replace(subject, sfreq=options.ieeg_sfreq)
                if interictal:
                    subject = as_interictal(rng, subject)
                name = f"sub-{modality}{number + 1:02}"
                _write_subject(root / name, subject, rng, settings[f"{modality}_seconds"])
                split = "test" if number % 3 == 2 else "train"
                outcome = int(subject.seizure_free) if modality == "ieeg" else None
                participants.append((name, split, outcome))
                show_progress(len(participants))
    return root


def _onset_zone(options: _Settings, subject_number: int) -> range | None:
    """Return a subject's onset channels, if their number is set.

    The channels are cut into zones that do not overlap, which are dealt out in a random order.
    """
    size = options.onset_channels
    if size is None:
        return None
    rng = np.random.default_rng([options.seed, *b"onset zones"])
    starts = size * rng.permutation(options.channels // size)
    start = int(starts[subject_number % len(starts)])
    return range(start, start + size)


def _write_subject(folder: Path, subject: Subject, rng: np.random.Generator, seconds: int) -> None:
    modality = subject.modality
    channel_columns = {
        "name": subject.channels,
        "soz": subject.onset_zone.astype(int),
        "resection": [
            int(resected) if modality == "ieeg" else None for resected in subject.resected
        ],
    }
    signals, events = simulate_recording(rng, subject, seconds)
    write_recording(
        folder, modality, signals, subject.sfreq, subject.line_frequency, channel_columns, events
    )


def simulate_species(out: StrPath, *, seed: int = 0, subjects: int = 4, seconds: int = 300) -> Path:
    """Write simulated dogs and patients as a BIDS dataset, to try transfer between species.

    Dogs have 16 intracranial channels at 400 Hz, and patients have 23 at 256 Hz. The species also
    differ in how their electrodes mix the brain's sources, and in their reference, gain, spectrum
    and seizure rhythm. Each subject has one recording with five focal seizures.

    Parameters
    ----------
    out : path-like
        A folder that is new, is empty, or holds a cohort with the same arguments.
    seed : int
        The same seed and arguments give the same bytes.
    subjects : int
        The number of subjects of each species, from 1 to 1,000.
    seconds : int
        The length of each recording, from 60 to 3,600 seconds.

    Returns
    -------
    Path
        The dataset's folder. Its ``participants.tsv`` has the column ``species``.
    """
    arguments = {"seed": seed, "subjects": subjects, "seconds": seconds}
    settings = validate(_SpeciesSettings, arguments, "simulate_species").model_dump()
    root = Path(out).expanduser()
    with (
        create_dataset(root, settings, ("species",)) as participants,
        progress("simulating", len(SPECIES) * subjects, "subjects") as show_progress,
    ):
        for species_number, species in enumerate(SPECIES):
            initial = species.name[0].upper()
            channel_names = [f"{initial}{number + 1}" for number in range(species.n_channels)]
            for number in range(subjects):
                rng = np.random.default_rng([seed, species_number, number])
                signals, events = simulate_species_recording(rng, species, seconds)
                name = f"sub-{species.name}{number + 1:02}"
                write_recording(
                    root / name,
                    "ieeg",
                    signals,
                    species.sfreq,
                    species.line_frequency,
                    {"name": channel_names},
                    events,
                )
                participants.append((name, species.name))
                show_progress(len(participants))
    return root
