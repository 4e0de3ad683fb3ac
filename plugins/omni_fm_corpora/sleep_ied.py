"""The sleep iEEG corpus of interictal discharges (Falach et al., Sci. Data 11, 1354, 2024).

``events.tsv`` gives only a discharge's hemisphere. Its channels are in a table in ``derivatives``.
"""

from dataclasses import replace
from pathlib import Path

from omni_fm.extension import Event, Recording
from omni_fm.signals import event_from_row, read_table
from omni_fm_corpora.bids import Bids
from omni_fm_corpora.corpus import is_blank, no_marks
from omni_fm_corpora.rules import channels_in


class SleepIed(Bids):
    def events(self, path: Path, recording: Recording) -> list[Event]:
        own = Path("derivatives", f"{path.name.rpartition('_')[0]}_events_interpretation.tsv")
        table = self.root(path) / own
        if is_blank(table):
            raise no_marks("discharges", own)
        stored = {channel.name for channel in recording.signal.channels}
        events = [
            replace(event_from_row(row), label="spike", channel=channel)
            for row in read_table(table, ["onset", "chans"], {"time_in_sec": "onset"})
            for channel in channels_in(row.cell("chans"), stored)
        ]
        if unplaced := sum(event.channel is None for event in events):
            recording.warnings.append(f"{unplaced} of its discharges name no channel, so mean all.")
        return events
