"""The part of OpenNeuro's ds003555 that was searched for HFOs.

Its ``derivatives`` hold five-minute runs of deep sleep in a bipolar montage. Their events tables
count samples from 1, at the rate of their own channel tables, which is not the raw data's.
"""

from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import read_table
from omni_fm_corpora.bids import Bids
from omni_fm_corpora.corpus import is_blank, no_marks
from omni_fm_corpora.sidecars import dataset_root, sidecars

_PLACE = ["strchannelname", "indstart", "indstop"]


class Runs(Bids):
    def wanted(self, path: Path) -> bool:
        return dataset_root(path).name == "derivatives"

    def root(self, path: Path) -> Path:
        return dataset_root(path).parent

    def events(self, path: Path, recording: Recording) -> list[Event]:
        tables = sidecars(path, "events.tsv")
        if not tables or is_blank(tables[-1]):
            raise no_marks("HFOs", "its events.tsv")
        events = []
        for row in read_table(tables[-1], [*_PLACE, "evpassrejection"]):
            channel, facts = row.cell("strchannelname"), row.facts(without=_PLACE)
            start, stop = row.number("indstart"), row.number("indstop")
            if start is None or stop is None or stop < start:
                raise InputError(f"{row.where}: give an indStart, and an indStop after it.")
            sfreq = recording.channel_facts.get(channel, {}).get("sampling_frequency")
            if not isinstance(sfreq, float) or sfreq <= 0:
                raise InputError(
                    f"{row.where}: its channels.tsv gives no sampling_frequency for {channel}. "
                    "Download that file again."
                )
            onset, duration = (start - 1) / sfreq, (stop - start) / sfreq
            events.append(Event(onset, duration, "candidate", channel, facts))
        return events
