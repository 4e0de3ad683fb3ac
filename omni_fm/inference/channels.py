"""Match an input's channels to those that a multi-channel model was trained with.

A model knows its channels in one of two ways. Most list their names. A model whose adapter bridges
subjects with different electrodes has several *layouts* instead. A layout is one subject's list of
channels, with each name hashed, because a channel's name may hold the subject's.
"""

from collections.abc import Sequence

from omni_fm.extension.errors import InputError, listing
from omni_fm.signals.channel_names import Matcher, comparison_key, ten_twenty_site
from omni_fm.storage import digest

Layout = list[str]

_HASH_LENGTH = 12


def order_by_name(
    expected: Sequence[str], available: Sequence[str], is_scalp: bool, input_name: str
) -> list[int]:
    """Return the position of each expected channel among the available ones."""
    matcher = Matcher(available, is_scalp)
    positions = [matcher.find(name) for name in expected]
    missing = [name for name, position in zip(expected, positions, strict=True) if position is None]
    if missing:
        raise InputError(
            f"{input_name} has no usable channel {listing(missing)}. The model takes "
            f"{listing(expected, 30)} together. Give it those, in the montage that it was "
            "trained with."
        )
    return [position for position in positions if position is not None]


def order_by_layout(layouts: Sequence[Layout], available: Sequence[str]) -> list[int] | None:
    """Find the layout with exactly these channels, and return where each of its channels is.

    Return None if there is no such layout.
    """
    hashes = layout_of(available)
    for layout in layouts:
        if sorted(layout) == sorted(hashes):
            return [hashes.index(name) for name in layout]
    return None


def layout_of(names: Sequence[str]) -> Layout:
    """Hash channel names, so that the usual spellings of one name give one hash."""
    return [digest(name)[:_HASH_LENGTH] for name in _normalised(names)]


def _normalised(names: Sequence[str]) -> Sequence[str | None]:
    """Use the loosest spelling that still tells all the channels apart."""
    for normalise in (ten_twenty_site, comparison_key):
        spellings = [normalise(name) for name in names]
        if all(spellings) and len(set(spellings)) == len(names):
            return spellings
    return names
