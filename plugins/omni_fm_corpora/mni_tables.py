"""Reads the MNI atlas's tables of channels, regions and patients."""

from dataclasses import dataclass
from pathlib import Path

from omni_fm.extension import Facts, InputError
from omni_fm.signals import Row, read_table
from omni_fm_corpora.corpus import near
from omni_fm_corpora.parsed import parsed

CHANNEL_TABLE = "ChannelInformation.csv"
REGION_TABLE = "RegionInformation.csv"
PATIENT_TABLE = "PatientInformation.csv"

# G stands for subdural grids and strips, and the other letters for makes of depth electrode.
_CHANNEL_TYPES = {"G": "ECOG", "A": "SEEG", "D": "SEEG", "M": "SEEG"}


@dataclass(frozen=True)
class ListedChannel:
    patient: int
    region: int | None
    facts: Facts


@dataclass(frozen=True)
class AtlasTables:
    channels: dict[str, ListedChannel]  # by name in lower case
    regions: dict[int, Facts]
    patients: dict[int, Facts]

    def channel(self, name: str) -> ListedChannel | None:
        return self.channels.get(name.lower())

    def channel_facts(self, name: str) -> Facts:
        listed = self.channels[name.lower()]
        if listed.region is None:
            return listed.facts | {"region": None, "lobe": None}
        if listed.region not in self.regions:
            raise InputError(
                f"{REGION_TABLE} has no region {listed.region}, which is that of the channel "
                f"{name}. Download the table again."
            )
        return listed.facts | self.regions[listed.region]


def read_tables(region_file: Path) -> AtlasTables:
    """Read the tables that belong to an EDF. That of the patients is optional."""
    channels, regions, patients = (
        near(region_file, f"Information/{name}", name)
        for name in (CHANNEL_TABLE, REGION_TABLE, PATIENT_TABLE)
    )
    if channels is None or regions is None:
        raise InputError(
            f"{region_file} mixes patients, and {REGION_TABLE if channels else CHANNEL_TABLE} is "
            "needed to describe its channels. Put the atlas's folder Information beside the "
            "folders of EDF files."
        )
    return AtlasTables(
        parsed(_channels, channels),
        parsed(_regions, regions),
        parsed(_patients, patients) if patients else {},
    )


def _channels(path: Path) -> dict[str, ListedChannel]:
    columns = ["channel_name", "electrode_type", "patient", "hemisphere", "region"]
    channels: dict[str, ListedChannel] = {}
    for row in _rows(path, columns):
        name, electrode_type = _text(row, "channel_name"), _text(row, "electrode_type")
        if name is None:
            raise InputError(f"{row.where} has no channel name. Download the table again.")
        facts: Facts = {
            "type": _CHANNEL_TYPES.get(electrode_type or "", "IEEG"),
            "electrode_type": electrode_type,
            "hemisphere": _text(row, "hemisphere"),
            **{axis: row.number(axis) for axis in "xyz"},
        }
        region = None if row.number("region") is None else _whole_number(row, "region")
        listed = ListedChannel(_whole_number(row, "patient"), region, facts)
        if channels.setdefault(name.lower(), listed) != listed:
            raise InputError(f"{row.where}: there are different rows for {name}. Keep one.")
    return channels


def _regions(path: Path) -> dict[int, Facts]:
    return {
        _whole_number(row, "region_#"): {
            "region": _text(row, "region_name"),
            "lobe": _text(row, "lobe"),
        }
        for row in _rows(path, ["region_#", "region_name", "lobe"])
    }


def _patients(path: Path) -> dict[int, Facts]:
    return {
        _whole_number(row, "id"): {
            "sex": _text(row, "gender"),
            "age": row.number("age_at_time_of_study"),
        }
        for row in _rows(path, ["id", "gender", "age_at_time_of_study"])
    }


def _rows(path: Path, columns: list[str]) -> list[Row]:
    if not (rows := read_table(path, columns)):
        raise InputError(f"{path} has no rows. Download it again.")
    return rows


def _text(row: Row, column: str) -> str | None:
    """The atlas writes names in single quotes."""
    return (row.text(column) or "").replace("\xa0", " ").strip("'\u2018\u2019 ") or None


def _whole_number(row: Row, column: str) -> int:
    number = row.number(column)
    if number is None or not number.is_integer():
        raise InputError(f"{row.where}: {column} is '{row.cell(column)}'. Write a whole number.")
    return int(number)
