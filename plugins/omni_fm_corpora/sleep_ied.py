"""Read the sleep iEEG corpus of interictal discharges (Falach et al., Sci. Data 11, 1354, 2024).

The corpus is a BIDS dataset, but its ``events.tsv`` gives only the hemisphere of a discharge. So
the events are read from a table in ``derivatives``, which names the channels.
"""

from dataclasses import replace
from pathlib import Path

from omni_fm.extension import Event, Recording
from omni_fm.signals import event_from_row, read_table
from omni_fm_corpora.bids import Bids
from omni_fm_corpora.corpus import is_missing_or_blank, missing_annotations_error
from omni_fm_corpora.rules import parse_channel_list


class SleepIed(Bids):
    """The source ``sleep-ied``: BIDS recordings, with their discharges on single channels.

    Sharding calls ``find`` to list the recordings, and then ``read`` for each of them. The base
    class's ``read`` calls ``read_events``.
    """

    def read_events(self, path: Path, recording: Recording) -> list[Event]:
        """Return one ``spike`` event for each channel of each discharge."""
        stem = path.name.rpartition("_")[0]  # the name without "_ieeg.edf"
        relative_table = Path("derivatives", f"{stem}_events_interpretation.tsv")
        table = self.find_root(path) / relative_table
        if is_missing_or_blank(table):
            raise missing_annotations_error("discharges", relative_table)
        channel_names = {channel.name for channel in recording.signal.channels}
        events = [
            replace(event_from_row(row), label="spike", channel=channel)
            for row in read_table(table, ["onset", "chans"], {"time_in_sec": "onset"})
            for channel in parse_channel_list(row.cell("chans"), channel_names)
        ]
        n_without_channel = sum(event.channel is None for event in events)
        if n_without_channel:
            recording.warnings.append(
                f"{n_without_channel} of the recording's discharges name no channel, so they are "
                "taken to be on all channels."
            )
        return events
