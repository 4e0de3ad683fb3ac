"""Define the exceptions that end a command with one message, and help to word such messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An error that the user can correct, such as a damaged file or a wrong option.

    The message should name the file or option, and give the cause and the remedy. The command
    line prints it without a traceback, and exits with status 2.
    """


class ProcessFailed(RuntimeError):
    """A training process or a worker process ended for a reason other than wrong input."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas for a message, and shorten a long list.

    Parameters
    ----------
    items : iterable
        The items. Each is converted with ``str``.
    most : int
        The largest number of items to show. The others are only counted.

    Returns
    -------
    str
        The list as text.

    Examples
    --------
    >>> from omni_fm.extension import listing
    >>> listing(["Fp1", "Fp2", "F3", "F4"], most=2)
    'Fp1, Fp2 and 2 more'
    """
    names = [str(item) for item in items]
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Word a message that says that a name is unknown, and suggests similar names.

    Parameters
    ----------
    what : str
        The kind of thing that was looked for, such as ``"channel"``.
    name : str
        The name that the user gave.
    known : iterable of str
        The valid names. If none is similar to ``name``, the message lists them.

    Returns
    -------
    str
        The message. It starts in lower case, so that it can follow a file's name and a colon.

    Examples
    --------
    >>> from omni_fm.extension import unknown
    >>> unknown("montage", "bipolr", ["average", "bipolar"])
    "unknown montage 'bipolr'. Did you mean bipolar?"
    """
    names = sorted(set(known))
    # Names that match apart from case or a prefix are suggested first, such as train.lr for lr.
    similar = [other for other in names if other.casefold().split(".")[-1] == name.casefold()]
    similar += [other for other in difflib.get_close_matches(name, names) if other not in similar]
    if similar:
        return f"unknown {what} '{name}'. Did you mean {' or '.join(similar[:3])}?"
    if names:
        return f"unknown {what} '{name}'. Choose from: {listing(names, 30)}."
    return f"unknown {what} '{name}'. There is none to choose from."


def missing_extra(what: str, extra: str, error: ImportError) -> InputError:
    """Make the error for a feature whose optional dependencies are not installed.

    Parameters
    ----------
    what : str
        The feature, as the subject of a sentence, such as ``"ONNX export"``.
    extra : str
        The extra of omni-fm that installs the dependencies, such as ``"onnx"``.
    error : ImportError
        The error that the import raised. The message quotes it.

    Returns
    -------
    InputError
        The error to raise. Its message gives the pip command.
    """
    return InputError(
        f"{what} needs omni-fm's extra {extra} ({error}). Install it with: "
        f'pip install "omni-fm[{extra}]"'
    )
