"""Read YAML into plain Python values, safely and without the surprises of YAML 1.1.

PyYAML would read ``off`` and ``no`` as False, ``01`` as 1, and ``1e-4`` as text. Here the first
three stay text and the last is a number. Later, pydantic converts text to the type that each key
needs. Tags are refused, so opening a file runs no code, and the size of the result is limited.

In this file, ``where`` names the file or override that is being read, for error messages.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from omni_fm.extension.errors import InputError
from omni_fm.tables.text import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 20
MAX_VALUES = 100_000

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # the one in C is faster, but optional
_KEYWORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
# No leading zero, and at most 18 digits, which always fit in 64 bits.
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,17})")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_TYPOGRAPHIC_QUOTES = ("“", "”", "‘", "’", "„")


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML file that must hold keys with values."""
    # Text that is pasted from a web page or a word processor has non-breaking spaces.
    text = read_text(path, MAX_BYTES).replace("\xa0", " ")
    content = parse_yaml(text, str(path))
    if content is None:
        raise InputError(f"{path} holds no settings. Write lines of `key: value` in it.")
    if not isinstance(content, dict):
        raise InputError(f"{path} should hold lines of `key: value`, with a space after the colon.")
    return content


def parse_yaml(text: str, where: str) -> Any:
    """Parse one YAML document. Return None if the text is empty."""
    try:
        _check_size_and_tags(text, where)
        nodes = yaml.compose_all(text, Loader=_Loader)
        documents = [_ValueBuilder(where).build(node, depth=0) for node in nodes]
    except yaml.YAMLError as error:
        # The parser looks ahead, and so can reach its limit of depth before we reach ours.
        if "nesting depth" in str(error):
            raise _too_big_error(where) from None
        raise _syntax_error(error, text, where) from None
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise InputError(f"{where} holds several YAML documents. Remove the `---` between them.")
    return documents[0] if documents else None


def _syntax_error(error: yaml.YAMLError, text: str, where: str) -> InputError:
    mark = getattr(error, "problem_mark", None)
    line = f", line {mark.line + 1}" if mark else ""
    problem = getattr(error, "problem", None) or str(error).splitlines()[0]
    has_tabs = re.search(r"^ *\t", text, re.MULTILINE)
    remedy = "Indent with spaces, not tabs" if has_tabs else "Check the indentation and quotes"
    return InputError(f"{where}{line}: not valid YAML ({problem}). {remedy}.")


def _too_big_error(where: str) -> InputError:
    return InputError(
        f"{where} nests deeper than {MAX_DEPTH} levels or expands to more than {MAX_VALUES:,} "
        "values. Write it with less nesting and fewer aliases."
    )


def _check_size_and_tags(text: str, where: str) -> None:
    # Building the tree of nodes is recursive, so depth is first measured on the parser's events.
    depth = 0
    for n_events, event in enumerate(yaml.parse(text, Loader=_Loader)):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > MAX_DEPTH or n_events > MAX_VALUES:
            raise _too_big_error(where)
        tag = getattr(event, "tag", None)
        if tag:
            raise InputError(f"{where}: YAML tags such as {tag} are not read. Write a plain value.")


class _ValueBuilder:
    """Convert PyYAML's nodes to values, and count them, since aliases can expand without bound."""

    def __init__(self, where: str) -> None:
        self.where = where
        self.n_values = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.n_values += 1
        if depth > MAX_DEPTH or self.n_values > MAX_VALUES:
            raise _too_big_error(self.where)
        if isinstance(node, yaml.ScalarNode):
            is_quoted = bool(node.style)
            return node.value if is_quoted else self._build_unquoted(node)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        return self._build_mapping(node, depth)

    def _build_mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        explicit: dict[str, Any] = {}
        for key_node, value_node in node.value:
            location = f"{self.where}, line {key_node.start_mark.line + 1}"
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{location}: a key should be a plain name.")
            key = key_node.value
            if key in explicit:
                raise InputError(f"{location}: the key '{key}' appears twice. Keep one.")
            value = self.build(value_node, depth + 1)
            # YAML's merge key << inherits from one or several mappings, of which the first wins.
            parents = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(parent, dict) for parent in parents):
                inherited = {}
                for parent in reversed(parents):
                    inherited.update(parent)
            else:
                explicit[key] = value
        return inherited | explicit

    def _build_unquoted(self, node: yaml.ScalarNode) -> Any:
        text = node.value
        if text.startswith(_TYPOGRAPHIC_QUOTES):
            raise InputError(
                f"{self.where}, line {node.start_mark.line + 1}: {text} has typographic quotes. "
                "Use straight ones, or none."
            )
        return parse_scalar(text)


def parse_scalar(text: str) -> str | int | float | bool | None:
    """Convert unquoted text to a number, a boolean or None, if it is clearly one of those.

    Text such as ``007`` stays text, because it may be a name, and as a number it would lose digits.

    >>> [parse_scalar(text) for text in ("7", "1e-4", "true", "007", "1.10", "off")]
    [7, 0.0001, True, '007', '1.10', 'off']
    """
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        # A capital E needs a sign or a decimal point, because 12E4 is likelier a subject's code.
        has_exponent = "e" in text or re.search(r"E[-+]|\..*E", text)
        if has_exponent or repr(float(text)) == text:
            return float(text)
    return text
