"""The exceptions that end a command with one message, and the wording that those share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the user can correct. The message gives the place, the cause and the remedy.

    The command line prints it without a traceback, and exits with status 2.
    """


class ProcessFailed(RuntimeError):
    """A rank or a worker ended for another reason than wrong input."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, and count those past the first few."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, and offer the nearest known ones."""
    names = sorted(set(known))
    near = [other for other in names if other.casefold().split(".")[-1] == name.casefold()]
    near += [other for other in difflib.get_close_matches(name, names) if other not in near]
    if near:
        return f"unknown {what} '{name}'. Did you mean {' or '.join(near[:3])}?"
    if names:
        return f"unknown {what} '{name}'. Choose from: {listing(names, 30)}."
    return f"unknown {what} '{name}'. There is none to choose from."


def missing_extra(what: str, extra: str, error: ImportError) -> InputError:
    return InputError(
        f"{what} needs omni-fm's extra {extra} ({error}). Install it with: "
        f'pip install "omni-fm[{extra}]"'
    )
