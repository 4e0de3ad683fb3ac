"""Read the clips of the UPenn and Mayo Clinic seizure detection challenge (Kaggle, 2014).

Each 1 s clip is a separate recording, so that no window and no filter spans two clips. The
sampling rate is the one that the file states: a dog's 400 samples are at 399.61 Hz.

These facts (named values that are stored with a recording) put the clips back in order:

- ``series``: ``ictal`` or ``interictal``, because the two kinds are numbered separately
- ``order``: the clip's number in its series
- ``latency``: the seconds from the seizure's onset to an ictal clip
- ``episode``: the number of the first clip of the same seizure
"""

from pathlib import Path

import numpy as np

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import ArraySignal
from omni_fm_corpora.corpus import Corpus, end_time, read_mat


class Kaggle(Corpus):
    """The source ``kaggle``: intracranial clips of dogs and patients, one in each MAT file.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r"(Dog|Patient)_([0-9]+)_(ictal|interictal|test)_segment_([0-9]+)\.mat"

    def read(self, path: Path) -> Recording:
        """Open one clip. In an ictal clip, a seizure event covers the whole recording."""
        name_parts = [part.lower() for part in self.match_name(path)]
        _, subject_kind, subject_number, state, clip_number = name_parts
        variables = ["data", "freq", "channels"]
        if state == "ictal":
            variables.append("latency")
        clip = read_mat(path, *variables)

        # The channel names are a MATLAB struct or an array.
        channels = clip["channels"]
        names = list(channels.values()) if isinstance(channels, dict) else np.atleast_1d(channels)
        if not float(clip["freq"]) > 0:  # also true for NaN
            raise InputError(
                f"{path} gives a sampling rate of {clip['freq']} Hz. Download it again."
            )
        signal = ArraySignal(clip["data"], clip["freq"], [str(name).strip() for name in names])
        subject = f"{subject_kind.title()}_{subject_number}"
        recording = Recording(
            signal,
            subject=subject,
            modality="ieeg",
            subject_facts={
                "person": f"kaggle/{subject}",
                "species": "dog" if subject_kind == "dog" else "human",
            },
        )
        if state == "test":
            # The test clips are shuffled, so their numbers give no order.
            recording.warnings.append(
                "The recording is a test clip, which may or may not hold a seizure."
            )
            recording.facts = {"annotated": False}
            return recording
        recording.facts = {"state": state, "series": state, "order": float(clip_number)}
        if state == "ictal":
            # A clip lasts 1 s, so its latency is also the number of clips since the first one.
            latency = float(clip["latency"])
            recording.facts |= {"latency": latency, "episode": float(clip_number) - round(latency)}
            recording.events = [Event(0.0, end_time(signal), "seizure")]
        return recording
