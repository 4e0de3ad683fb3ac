"""Reads YAML into plain values, safely and without YAML 1.1's surprises.

``off``, ``no`` and ``01`` stay text and ``1e-4`` is a number; the options class then converts
text to whatever its key needs. No tag is constructed, so opening a file runs no code.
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

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,17})")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")


def read_yaml(path: Path) -> dict[str, Any]:
    # Text pasted from a page or a word processor has non-breaking spaces.
    content = parse_yaml(read_text(path, MAX_BYTES).replace("\xa0", " "), str(path))
    if content is None:
        raise InputError(f"{path} holds no settings. Write lines of `key: value` in it.")
    if not isinstance(content, dict):
        raise InputError(f"{path} should hold lines of `key: value`, with a space after the colon.")
    return content


def parse_yaml(text: str, where: str) -> Any:
    try:
        _check_nesting(text, where)
        documents = [
            _Builder(where).build(node, 0) for node in yaml.compose_all(text, Loader=_Loader)
        ]
    except yaml.YAMLError as error:
        if "nesting depth" in str(error):  # the parser's own limit, met while it looks ahead
            raise _too_big(where) from None
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        tabs = re.search(r"^ *\t", text, re.MULTILINE)
        remedy = "Indent with spaces, not tabs" if tabs else "Check the indentation and quotes"
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{where}{line}: not valid YAML ({problem}). {remedy}.") from None
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise InputError(f"{where} holds several YAML documents. Remove the `---` between them.")
    return documents[0] if documents else None


def _too_big(where: str) -> InputError:
    return InputError(
        f"{where} nests deeper than {MAX_DEPTH} levels or expands to more than {MAX_VALUES:,} "
        "values. Write it with less nesting and fewer aliases."
    )


def _check_nesting(text: str, where: str) -> None:
    # Composing recurses, so depth is measured first on the flat stream of events.
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=_Loader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH or count > MAX_VALUES:
            raise _too_big(where)
        if tag := getattr(event, "tag", None):
            raise InputError(f"{where}: YAML tags such as {tag} are not read. Write a plain value.")


class _Builder:
    def __init__(self, where: str) -> None:
        self.where = where
        self.values = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.values += 1
        if depth > MAX_DEPTH or self.values > MAX_VALUES:
            raise _too_big(self.where)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else self._plain(node)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value_node in node.value:
            place = f"{self.where}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{place}: a key should be a plain name.")
            if key.value in own:
                raise InputError(f"{place}: the key '{key.value}' appears twice. Keep one.")
            value = self.build(value_node, depth + 1)
            merged = value if isinstance(value, list) else [value]
            if key.value == "<<" and all(isinstance(item, dict) for item in merged):
                inherited = {k: v for item in reversed(merged) for k, v in item.items()}
            else:
                own[key.value] = value
        return inherited | own

    def _plain(self, node: yaml.ScalarNode) -> Any:
        text = node.value
        if text[:1] in ("“", "”", "‘", "’", "„"):
            raise InputError(
                f"{self.where}, line {node.start_mark.line + 1}: {text} has typographic quotes. "
                "Use straight ones, or none."
            )
        return parse_scalar(text)


def parse_scalar(text: str) -> str | int | float | bool | None:
    """Convert unquoted text, unless that would lose something, as from ``007`` or ``1.10``."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    exponent = "e" in text or re.search(r"E[-+]|\..*E", text)  # 12E4 is likelier a subject's code
    if _FLOAT.fullmatch(text) and (exponent or repr(float(text)) == text):
        return float(text)
    return text
