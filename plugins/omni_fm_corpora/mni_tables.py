"""Read the tables of channels, regions and patients of the MNI Open iEEG Atlas.

Their columns become facts: the named values that are stored with a channel or a subject.
"""

from dataclasses import dataclass
from pathlib import Path

from omni_fm.extension import Facts, InputError
from omni_fm.signals import Row, read_table
from omni_fm_corpora.corpus import find_nearby
from omni_fm_corpora.file_cache import parse_cached

CHANNEL_TABLE = "ChannelInformation.csv"
REGION_TABLE = "RegionInformation.csv"
PATIENT_TABLE = "PatientInformation.csv"

# G stands for subdural grids and strips, and the other letters for makes of depth electrode.
_CHANNEL_TYPES = {"G": "ECOG", "A": "SEEG", "D": "SEEG", "M": "SEEG"}


@dataclass(frozen=True)
class ChannelEntry:
    """One row of the table of channels.

    Attributes
    ----------
    patient : int
        The patient's number.
    region : int or None
        The region's number, if the channel has a region.
    facts : Facts
        The channel's type, electrode type, hemisphere and coordinates.
    """

    patient: int
    region: int | None
    facts: Facts


@dataclass(frozen=True)
class AtlasTables:
    """The contents of the three tables.

    Attributes
    ----------
    channels : dict of str to ChannelEntry
        By the channel's name in lower case.
    regions : dict of int to Facts
        The name and the lobe of each region, by its number.
    patients : dict of int to Facts
        The sex and the age of each patient, by number. Empty if that table is missing.
    """

    channels: dict[str, ChannelEntry]
    regions: dict[int, Facts]
    patients: dict[int, Facts]

    def find_channel(self, name: str) -> ChannelEntry | None:
        """Look up a channel by its name, in any letter case."""
        return self.channels.get(name.lower())

    def channel_facts(self, name: str) -> Facts:
        """Return a channel's facts, with the name and the lobe of its region."""
        entry = self.channels[name.lower()]
        if entry.region is None:
            return entry.facts | {"region": None, "lobe": None}
        if entry.region not in self.regions:
            raise InputError(
                f"{REGION_TABLE} has no region {entry.region}, which the channel {name} is in. "
                "Download the table again."
            )
        return entry.facts | self.regions[entry.region]


def read_tables(region_file: Path) -> AtlasTables:
    """Find and read the tables that belong to an EDF file. The table of patients is optional."""
    channel_table = _find_table(region_file, CHANNEL_TABLE)
    region_table = _find_table(region_file, REGION_TABLE)
    patient_table = _find_table(region_file, PATIENT_TABLE)
    if channel_table is None or region_table is None:
        missing = CHANNEL_TABLE if channel_table is None else REGION_TABLE
        raise InputError(
            f"{region_file} mixes patients, and {missing} is needed to describe its channels. "
            "Put the atlas's folder Information beside the folders of EDF files."
        )
    return AtlasTables(
        channels=parse_cached(_read_channels, channel_table),
        regions=parse_cached(_read_regions, region_table),
        patients=parse_cached(_read_patients, patient_table) if patient_table else {},
    )


def _find_table(region_file: Path, name: str) -> Path | None:
    return find_nearby(region_file, f"Information/{name}", name)


def _read_channels(path: Path) -> dict[str, ChannelEntry]:
    columns = ["channel_name", "electrode_type", "patient", "hemisphere", "region"]
    channels: dict[str, ChannelEntry] = {}
    for row in _read_rows(path, columns):
        name = _unquoted_text(row, "channel_name")
        electrode_type = _unquoted_text(row, "electrode_type")
        if name is None:
            raise InputError(f"{row.where} has no channel name. Download the table again.")
        facts: Facts = {
            "type": _CHANNEL_TYPES.get(electrode_type or "", "IEEG"),
            "electrode_type": electrode_type,
            "hemisphere": _unquoted_text(row, "hemisphere"),
            **{axis: row.number(axis) for axis in "xyz"},
        }
        region = None if row.number("region") is None else _whole_number(row, "region")
        entry = ChannelEntry(_whole_number(row, "patient"), region, facts)
        first_entry = channels.setdefault(name.lower(), entry)
        if entry != first_entry:
            raise InputError(f"{row.where}: there are different rows for {name}. Keep one.")
    return channels


def _read_regions(path: Path) -> dict[int, Facts]:
    return {
        _whole_number(row, "region_#"): {
            "region": _unquoted_text(row, "region_name"),
            "lobe": _unquoted_text(row, "lobe"),
        }
        for row in _read_rows(path, ["region_#", "region_name", "lobe"])
    }


def _read_patients(path: Path) -> dict[int, Facts]:
    return {
        _whole_number(row, "id"): {
            "sex": _unquoted_text(row, "gender"),
            "age": row.number("age_at_time_of_study"),
        }
        for row in _read_rows(path, ["id", "gender", "age_at_time_of_study"])
    }


def _read_rows(path: Path, columns: list[str]) -> list[Row]:
    rows = read_table(path, columns)
    if not rows:
        raise InputError(f"{path} has no rows. Download it again.")
    return rows


def _unquoted_text(row: Row, column: str) -> str | None:
    """Return a cell without the single quotes, straight or curly, that the atlas writes."""
    text = (row.text(column) or "").replace("\N{NO-BREAK SPACE}", " ")
    return text.strip("'\u2018\u2019 ") or None


def _whole_number(row: Row, column: str) -> int:
    number = row.number(column)
    if number is None or not number.is_integer():
        raise InputError(f"{row.where}: {column} is '{row.cell(column)}'. Write a whole number.")
    return int(number)
