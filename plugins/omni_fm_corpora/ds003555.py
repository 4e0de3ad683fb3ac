"""Read the part of OpenNeuro's ds003555 that was searched for high-frequency oscillations (HFOs).

The dataset's ``derivatives`` folder holds five-minute runs of deep sleep in a bipolar montage.
Their events tables give sample numbers that count from 1. The sampling rate of those numbers is
the one in the run's ``channels.tsv``, which differs from that of the raw data.

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event.
"""

from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import read_table
from omni_fm_corpora.bids import Bids
from omni_fm_corpora.corpus import is_missing_or_blank, missing_annotations_error
from omni_fm_corpora.sidecars import dataset_root, find_sidecars

_POSITION_COLUMNS = ["strchannelname", "indstart", "indstop"]


class HfoRuns(Bids):
    """The source ``ds003555-hfo``: the runs in ``derivatives``, with their candidate HFOs.

    Sharding calls ``find`` to list the recordings, and then ``read`` for each of them. The base
    class's ``read`` calls ``find_root`` and ``read_events``. Its ``find`` calls ``is_wanted``.
    """

    def is_wanted(self, path: Path) -> bool:
        """Accept only the runs in ``derivatives``."""
        return dataset_root(path).name == "derivatives"

    def find_root(self, path: Path) -> Path:
        """Return the folder above ``derivatives``, where ``participants.tsv`` is."""
        return dataset_root(path).parent

    def read_events(self, path: Path, recording: Recording) -> list[Event]:
        """Read each row of ``events.tsv`` as an event with the label ``candidate``.

        The shard spec's event rules then relabel it as ``hfo`` or ``artifact``, by its column
        ``EvPassRejection``.
        """
        tables = find_sidecars(path, "events.tsv")
        if not tables or is_missing_or_blank(tables[-1]):
            raise missing_annotations_error("HFOs", "its events.tsv")
        events = []
        for row in read_table(tables[-1], [*_POSITION_COLUMNS, "evpassrejection"]):
            channel = row.cell("strchannelname")
            facts = row.facts(without=_POSITION_COLUMNS)
            start, stop = row.number("indstart"), row.number("indstop")
            if start is None or stop is None or stop < start:
                raise InputError(f"{row.where}: give an indStart, and an indStop after it.")
            sfreq = recording.channel_facts.get(channel, {}).get("sampling_frequency")
            if not isinstance(sfreq, float) or sfreq <= 0:
                raise InputError(
                    f"{row.where}: the recording's channels.tsv gives no sampling_frequency for "
                    f"{channel}. Download that file again."
                )
            onset = (start - 1) / sfreq
            duration = (stop - start) / sfreq
            events.append(Event(onset, duration, "candidate", channel, facts))
        return events
