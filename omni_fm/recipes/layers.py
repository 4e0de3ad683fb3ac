"""Finds a recipe or spec by name, and lays it over those it extends and under the overrides."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from omni_fm.extension.discovery import OWN_PACKAGE, installed
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.registry import clash, where_else
from omni_fm.recipes.yaml_text import MAX_DEPTH, parse_scalar, parse_yaml, read_yaml
from omni_fm.storage import StrPath

# {"train.steps": 10}, or ["train.steps=10"] as on the command line.
Overrides = Mapping[str, Any] | Sequence[str]

Family = Literal[
    "shards", "recipes/pretrain", "recipes/finetune", "recipes/benchmark", "recipes/demo"
]

NOUNS: dict[Family, str] = {
    "shards": "shard spec",
    "recipes/pretrain": "pretraining recipe",
    "recipes/finetune": "fine-tuning recipe",
    "recipes/benchmark": "benchmark recipe",
    "recipes/demo": "demo",
}
_SUFFIXES = (".yaml", ".yml")
_MAX_EXTENDS = 20


def _owners(family: Family) -> dict[str, dict[str, Path]]:
    """Map the name of each shipped file to who ships it, and there to its path."""
    package = Path(__file__).parent.parent
    # A wheel carries the files inside the package; a checkout has them beside it.
    roots = {OWN_PACKAGE: package / "shipped" if (package / "shipped").is_dir() else package.parent}
    roots |= {str(plugin): plugin.folder for plugin in installed() if plugin.folder}
    found: dict[str, dict[str, Path]] = {}
    for owner, root in roots.items():
        for name, path in files_in(root, family).items():
            found.setdefault(name, {})[owner] = path
    return dict(sorted(found.items()))


def files_in(root: Path, family: Family) -> dict[str, Path]:
    found = sorted((root / family).glob("[!.]*"))
    return {path.stem: path for path in found if path.suffix in _SUFFIXES}


def shipped(family: Family) -> list[str]:
    """List the names of the files that omni-fm and the installed plugins ship."""
    return list(_owners(family))


def load(family: Family, name: StrPath | None, overrides: Overrides = ()) -> dict[str, Any]:
    """Return the merged, not yet validated values of a shipped name or a YAML file."""
    values = {} if name is None else _read(family, _locate(family, str(name), Path()), [])
    return merge(values, nested(overrides))


def nested(overrides: Overrides) -> dict[str, Any]:
    return _nest(_parse(overrides), "the overrides")


def _locate(family: Family, name: str, folder: Path, child: Path | None = None) -> Path:
    path = folder / Path(name).expanduser()
    known = _owners(family)
    if path.is_file() and path.resolve() != child:
        return path
    place = f"{child}: " if child else ""
    if len(known.get(name, ())) > 1:
        raise InputError(place + clash(NOUNS[family], name, list(known[name])))
    if name in known:
        return next(iter(known[name].values()))
    if path.resolve() == child:
        raise InputError(f"{place}it extends itself. Remove `extends`.")
    if path.suffix.lower() in _SUFFIXES or len(Path(name).parts) > 1:
        raise InputError(
            f"{place}{path} is not a file. Give a YAML file, or one of: {', '.join(known)}."
        )
    for other, noun in NOUNS.items():
        if name in shipped(other):
            raise InputError(
                f"{place}'{name}' is a {noun}, not a {NOUNS[family]}. "
                f"Choose from: {', '.join(known)}."
            )
    raise InputError(f"{place}{unknown(NOUNS[family], name, known)} {where_else()}")


def _read(family: Family, path: Path, children: list[Path]) -> dict[str, Any]:
    if path.resolve() in children or len(children) > _MAX_EXTENDS:
        raise InputError(
            f"{path}: `extends` leads in a circle, or through more than {_MAX_EXTENDS} files. "
            "Remove one `extends`."
        )
    values = _nest(read_yaml(path), str(path))
    # A run folder's recipe.yaml records its versions and data, and can be run again as it is.
    values.pop("provenance", None)
    parent = values.pop("extends", None)
    if parent is None:
        return values
    if not isinstance(parent, str):
        raise InputError(f"{path}: `extends` should be one name or one path.")
    located = _locate(family, parent, path.parent, path.resolve())
    return merge(_read(family, located, [*children, path.resolve()]), values)


def _parse(overrides: Overrides) -> Mapping[str, Any]:
    if isinstance(overrides, Mapping):
        # A path or a NumPy number stands for its plain value.
        return json.loads(json.dumps(dict(overrides), default=_plain))
    values = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not (key and equals):
            raise InputError(
                f"'{override}' is not an override. Write key=value, with no spaces around the =."
            )
        structured = text.startswith(("[", "{", "'", '"'))
        values[key] = parse_yaml(text, f"the override {key}") if structured else parse_scalar(text)
    return values


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _nest(values: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Turn dotted top-level keys into sections."""
    sections: dict[str, Any] = {}
    for dotted, value in values.items():
        first, *inner = dotted.split(".")
        if len(inner) > MAX_DEPTH:
            raise InputError(f"{where}: the key {first}… has more than {MAX_DEPTH} parts.")
        for key in reversed(inner):
            value = {key: value}
        sections = merge(sections, _with_overrides_nested({first: value}, where))
    return sections


def _with_overrides_nested(value: Any, where: str) -> Any:
    """`set` and `sweep` hold keys of another recipe, which may be dotted too."""
    if not isinstance(value, Mapping):
        return value
    return {
        key: _nest(inner, where)
        if key in ("set", "sweep") and isinstance(inner, Mapping)
        else _with_overrides_nested(inner, where)
        for key, inner in value.items()
    }


def merge(base: Mapping[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    """Lay one set of values over another. Naming another plugin discards the old one's options."""
    merged = dict(base)
    for key, new in layer.items():
        old = merged.get(key)
        if isinstance(old, str) and isinstance(new, Mapping):
            old = {"name": old}
        if isinstance(old, Mapping) and "name" in old and isinstance(new, str):
            new = {"name": new}
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            renamed = "name" in old and new.get("name", old["name"]) != old["name"]
            new = new if renamed else merge(old, new)
        merged[key] = new
    return merged
