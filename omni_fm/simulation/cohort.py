"""Draws simulated cohorts, and writes each as a BIDS dataset."""

from pathlib import Path

import numpy as np
from pydantic import Field

from omni_fm.extension.options import Options, validate
from omni_fm.extension.recordings import Modality
from omni_fm.progress import progress
from omni_fm.simulation import species
from omni_fm.simulation.bids import dataset, write_recording
from omni_fm.simulation.subject import (
    SCALP_CHANNELS,
    SFREQ,
    Subject,
    between_seizures,
    draw_subject,
    record,
)
from omni_fm.storage import StrPath


class _Settings(Options):
    seed: int = Field(ge=0)
    scalp: int = Field(ge=0, le=1000)
    ieeg: int = Field(ge=0, le=1000)
    channels: int = Field(ge=2, le=len(SCALP_CHANNELS))
    scalp_seconds: int = Field(ge=20, le=8 * 3600)
    ieeg_seconds: int = Field(ge=20, le=3600)
    interictal: bool


class _SpeciesSettings(Options):
    seed: int = Field(ge=0)
    subjects: int = Field(ge=1, le=1000)
    seconds: int = Field(ge=60, le=3600)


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
) -> Path:
    """Write ``scalp`` and ``ieeg`` simulated subjects into a BIDS folder, and return its path.

    Each has one recording, with wake, sleep, seizures, spikes, HFOs and artifacts in its
    ``events.tsv``. Every third subject is in the test split. The same seed gives the same bytes.

    ``interictal`` makes a cohort for the detectors: it has no seizures, sharper and larger spikes,
    HFOs that stand clear of the background, and a healthy region that is rich in plain ones.
    """
    given = {name: value for name, value in locals().items() if name != "out"}
    settings, root = validate(_Settings, given, "simulate").model_dump(), Path(out).expanduser()
    counts: dict[Modality, int] = {"scalp": scalp, "ieeg": ieeg}
    with (
        dataset(root, settings, ("split", "outcome")) as participants,
        progress("simulating", scalp + ieeg, "subjects") as update,
    ):
        for kind, (modality, count) in enumerate(counts.items()):
            for number in range(count):
                random = np.random.default_rng([seed, kind, number])
                subject = draw_subject(random, modality, channels, cured=number % 2 == 0)
                if interictal:
                    subject = between_seizures(random, subject)
                name = f"sub-{modality}{number + 1:02}"
                _write_subject(root, name, subject, random, settings[f"{modality}_seconds"])
                outcome = int(subject.seizure_free) if modality == "ieeg" else None
                participants.append((name, "test" if number % 3 == 2 else "train", outcome))
                update(len(participants))
    return root


def _write_subject(
    root: Path, name: str, subject: Subject, random: np.random.Generator, seconds: int
) -> None:
    modality = subject.modality
    channels = {
        "name": subject.channels,
        "soz": subject.onset_zone.astype(int),
        "resection": [int(cut) if modality == "ieeg" else None for cut in subject.resected],
    }
    signals, events = record(random, subject, seconds)
    rates = SFREQ[modality], subject.line_frequency
    write_recording(root / name, modality, signals, *rates, channels, events)


def simulate_species(out: StrPath, *, seed: int = 0, subjects: int = 4, seconds: int = 300) -> Path:
    """Write ``subjects`` simulated dogs and as many patients into a BIDS folder, and return it.

    Dogs have 16 intracranial channels at 400 Hz, and patients 23 at 256 Hz. They also differ in
    their mixing, reference, gain, spectrum and seizure rhythm. Everyone has five focal seizures.
    """
    given = {"seed": seed, "subjects": subjects, "seconds": seconds}
    settings = validate(_SpeciesSettings, given, "simulate_species").model_dump()
    root = Path(out).expanduser()
    with (
        dataset(root, settings, ("species",)) as participants,
        progress("simulating", len(species.SPECIES) * subjects, "subjects") as update,
    ):
        for kind, own in enumerate(species.SPECIES):
            channels = {"name": [f"{own.name[0].upper()}{n + 1}" for n in range(own.channels)]}
            for number in range(subjects):
                random = np.random.default_rng([seed, kind, number])
                signals, events = species.record(random, own, seconds)
                name, rates = f"sub-{own.name}{number + 1:02}", (own.sfreq, own.line_frequency)
                write_recording(root / name, "ieeg", signals, *rates, channels, events)
                participants.append((name, own.name))
                update(len(participants))
    return root
