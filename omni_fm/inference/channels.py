"""Match an input's channels to those that a multi-channel model was trained with.

A model knows its channels in one of two ways. Most models store one list of channel names. A model
that was fine-tuned on subjects with different electrodes stores several *layouts* instead. A layout
is one subject's list of channels. Its names are hashed, because a channel's name may contain the
name of the subject.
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
    """Return the position of each expected channel among the available ones.

    A missing channel raises an ``InputError``, whose message calls the input ``input_name``.
    """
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
    """Find the layout with exactly the ``available`` channels, in any order.

    Return the position in ``available`` of each of its channels, or None if no layout matches.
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
    """Simplify the names as far as possible while they all stay distinct.

    The 10-20 electrode names are tried first, then a standard spelling, then the names unchanged.
    """
    for normalise in (ten_twenty_site, comparison_key):
        spellings = [normalise(name) for name in names]
        if all(spellings) and len(set(spellings)) == len(names):
            return spellings
    return names
