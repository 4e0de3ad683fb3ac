"""Find the scalp electrode that makes the best bipolar pair with another.

A *site* is a position of the 10-20 or 10-10 system, by its modern name in upper case, such as FP1.
The head is taken as a sphere with Cz on top. Its equator is the ring through Fpz, T7, Oz and T8.
"""

import re
from collections.abc import Iterable

import numpy as np

# Each row of electrodes, as its steps of 10% in front of Cz.
_ROWS = {"FP": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0}
_ROWS |= {"CP": -1, "TP": -1, "P": -2, "PO": -3, "O": -4, "I": -5}
_STEPS_TO_EQUATOR = 4
_DEGREES_PER_STEP_ON_MIDLINE = 22.5
_DEGREES_PER_STEP_ON_EQUATOR = 18
# Closer electrodes give a much weaker signal than the 10-20 system's pairs, of 35° to 45°.
_SHORTEST_PAIR_DEGREES = 30


def nearest_site(site: str, candidates: Iterable[str]) -> str | None:
    """Return the nearest other site, among those at a usual distance if there are any."""
    degrees = {
        other: round(degrees_between(site, other), 6)
        for other in sorted(candidates)
        if other != site
    }
    far_enough = [other for other in degrees if degrees[other] >= _SHORTEST_PAIR_DEGREES]
    return min(far_enough or degrees, key=lambda other: degrees[other], default=None)


def degrees_between(site: str, other: str) -> float:
    """Return the angle between two sites, as seen from the centre of the head."""
    cosine = np.clip(_position(site) @ _position(other), -1, 1)
    return float(np.degrees(np.arccos(cosine)))


def _position(site: str) -> np.ndarray:
    """Return a site's unit vector (right, front, up)."""
    match = re.fullmatch(r"([A-Z]+?)(Z|[0-9]+)", site)
    assert match, site
    row, number = _ROWS[match[1]], 0 if match[2] == "Z" else int(match[2])
    tilt = np.radians(row * _DEGREES_PER_STEP_ON_MIDLINE)
    on_midline = np.array([0, np.sin(tilt), np.cos(tilt)])
    turn = np.radians(row * _DEGREES_PER_STEP_ON_EQUATOR)
    side = -1 if number % 2 else 1  # odd numbers are on the left
    on_equator = np.array([side * np.cos(turn), np.sin(turn), 0])
    # The numbers 1 and 2 are one step from the midline, 3 and 4 are two steps, and so on. The
    # frontmost and hindmost rows have only one electrode on each side, which is on the equator.
    steps = (number + 1) // 2
    share = min(steps, 1) if abs(row) >= _STEPS_TO_EQUATOR else steps / _STEPS_TO_EQUATOR
    position = (1 - share) * on_midline + share * on_equator
    return np.asarray(position / np.linalg.norm(position))
