"""The note on seizure time that lies in dropped windows."""

from types import SimpleNamespace

import numpy as np
import pytest

from builders import noise, sharded, write_edf
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.lost_seizure_time import lost_seizure_time_notes
from omni_fm.extension.tasks import Seizures
from omni_fm.recipes.schemas import Selection
from omni_fm.shards.people import recording_of_rows


def notes(folder, **settings):
    """Fp1 is clipped in one window of the first seizure. The second ends after the last window."""
    signals = noise(42)
    signals[0, 9 * 256 : 10 * 256] = signals[1, 256:512] = 3276.7
    write_edf(folder / "a.edf", signals)
    (folder / "events.csv").write_text(
        "recording,onset,duration,label\na,8,8,seizure\na,30,12,seizure\n"
    )
    shards = sharded(folder, tables__events="events.csv", window=4, **settings)
    labelled = SimpleNamespace(
        cohort=Cohort(shards, Selection()),
        labels=SimpleNamespace(seizures=Seizures(["seizure"], shards.events)),
        recording_of_window=recording_of_rows(shards),
    )
    return lost_seizure_time_notes(labelled, np.array([True]))


@pytest.mark.parametrize(
    ("settings", "lost_seconds"), [({}, 4 / 3), ({"multichannel": True}, 4), ({"stride": 2}, 2 / 3)]
)
def test_only_time_in_dropped_windows_is_lost(tmp_path, settings, lost_seconds):
    (note,) = notes(tmp_path / "in", **settings)
    assert f"take {lost_seconds / 20:.1%} of the seizure time" in note
    assert f"1 of 2 seizures lose time, and the worst loses {lost_seconds / 8:.1%}" in note
    assert "keep=saturated" in note


def test_the_remedy_leaves_nothing_to_report(tmp_path):
    assert notes(tmp_path / "in", keep="saturated") == []
