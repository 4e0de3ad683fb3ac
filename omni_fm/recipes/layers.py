"""Load a recipe or a shard spec, and merge its layers into one dictionary.

Recipes and specs are YAML files of settings. The user names one by its path, or by the name under
which omni-fm or a plugin *ships* it, such as ``omni2-small``. Its values come in layers, and a
later layer wins: first the file that it names under ``extends``, then the file itself, and then
the user's *overrides*, such as ``train.steps=10``. The caller validates the result.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from omni_fm.extension.discovery import FIRST_PARTY_PACKAGE, installed_plugins
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.registry import clash_message, missing_plugin_hint
from omni_fm.recipes.yaml_text import MAX_DEPTH, parse_scalar, parse_yaml, read_yaml
from omni_fm.storage import StrPath

# {"train.steps": 10}, or ["train.steps=10"] as on the command line.
Overrides = Mapping[str, Any] | Sequence[str]

# A kind of file. The value is the folder in which a package ships the files of that kind.
Family = Literal[
    "shards", "recipes/pretrain", "recipes/finetune", "recipes/benchmark", "recipes/demo"
]

# What messages call a file of each family.
NOUNS: dict[Family, str] = {
    "shards": "shard spec",
    "recipes/pretrain": "pretraining recipe",
    "recipes/finetune": "fine-tuning recipe",
    "recipes/benchmark": "benchmark recipe",
    "recipes/demo": "demo",
}
_SUFFIXES = (".yaml", ".yml")
_MAX_EXTENDS = 20


def load(family: Family, name: StrPath | None, overrides: Overrides = ()) -> dict[str, Any]:
    """Load a recipe or spec, and apply overrides to it.

    Parameters
    ----------
    family : Family
        The kind of file, such as ``"recipes/pretrain"``.
    name : path-like or None
        A YAML file, or the name of a shipped one. With None, there are only the overrides.
    overrides : mapping or sequence of str
        As ``{"train.steps": 10}`` or ``["train.steps=10"]``.

    Returns
    -------
    dict
        The merged values, as nested dictionaries. They are not validated yet.
    """
    values: dict[str, Any] = {}
    if name is not None:
        path = _locate(family, str(name), Path())
        values = _read_with_parents(family, path, children=[])
    return merge(values, nest_overrides(overrides))


def nest_overrides(overrides: Overrides) -> dict[str, Any]:
    """Convert overrides to nested dictionaries.

    >>> nest_overrides(["train.steps=10", "seed=1"])
    {'train': {'steps': 10}, 'seed': 1}
    """
    return _expand_dotted_keys(_parse_overrides(overrides), "the overrides")


def merge(base: Mapping[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    """Merge ``layer`` into a copy of ``base``, section by section. The layer's values win.

    A section with a ``name`` chooses a plugin. If the layer names another plugin, the options of
    the old one are discarded.

    >>> base = {"task": {"name": "event", "labels": "sleep"}}
    >>> merge(base, {"task": {"labels": "seizure"}})
    {'task': {'name': 'event', 'labels': 'seizure'}}
    >>> merge(base, {"task": "column"})
    {'task': {'name': 'column'}}
    """
    merged = dict(base)
    for key, new in layer.items():
        old = merged.get(key)
        # `task: event` is short for `task: {name: event}`.
        if isinstance(old, str) and isinstance(new, Mapping):
            old = {"name": old}
        if isinstance(old, Mapping) and "name" in old and isinstance(new, str):
            new = {"name": new}
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            names_another_plugin = "name" in old and "name" in new and new["name"] != old["name"]
            if not names_another_plugin:
                new = merge(old, new)
        merged[key] = new
    return merged


def shipped_names(family: Family) -> list[str]:
    """List the names of the files that omni-fm and the installed plugins ship."""
    return list(_shipped_files(family))


def files_in(root: Path, family: Family) -> dict[str, Path]:
    """Return the YAML files of a family that one package ships under ``root``, by name."""
    paths = sorted((root / family).glob("[!.]*"))
    return {path.stem: path for path in paths if path.suffix in _SUFFIXES}


def _shipped_files(family: Family) -> dict[str, dict[str, Path]]:
    """Return {name: {package: path}}, since several packages may ship the same name."""
    package_folder = Path(__file__).parent.parent
    # A wheel carries the files inside the package, and a git checkout has them beside it.
    if (package_folder / "shipped").is_dir():
        roots = {FIRST_PARTY_PACKAGE: package_folder / "shipped"}
    else:
        roots = {FIRST_PARTY_PACKAGE: package_folder.parent}
    roots |= {str(plugin): plugin.folder for plugin in installed_plugins() if plugin.folder}
    files: dict[str, dict[str, Path]] = {}
    for package, root in roots.items():
        for name, path in files_in(root, family).items():
            files.setdefault(name, {})[package] = path
    return dict(sorted(files.items()))


def _locate(family: Family, name: str, folder: Path, child: Path | None = None) -> Path:
    """Find a file in ``folder``, or else a shipped one. ``child`` is the file that extends it."""
    path = folder / Path(name).expanduser()
    shipped_files = _shipped_files(family)
    # A file may extend a shipped file of the same name, so the child itself is no match.
    if path.is_file() and path.resolve() != child:
        return path
    prefix = f"{child}: " if child else ""
    if name in shipped_files:
        paths_by_package = shipped_files[name]
        if len(paths_by_package) > 1:
            raise InputError(prefix + clash_message(NOUNS[family], name, list(paths_by_package)))
        return next(iter(paths_by_package.values()))

    if path.resolve() == child:
        raise InputError(f"{prefix}The file extends itself. Remove `extends`.")
    choices = ", ".join(shipped_files)
    looks_like_a_path = path.suffix.lower() in _SUFFIXES or len(Path(name).parts) > 1
    if looks_like_a_path:
        raise InputError(f"{prefix}{path} is not a file. Give a YAML file, or one of: {choices}.")
    for other_family, noun in NOUNS.items():
        if name in shipped_names(other_family):
            raise InputError(
                f"{prefix}'{name}' is a {noun}, not a {NOUNS[family]}. Choose from: {choices}."
            )
    raise InputError(
        f"{prefix}{unknown(NOUNS[family], name, shipped_files)} {missing_plugin_hint()}"
    )


def _read_with_parents(family: Family, path: Path, children: list[Path]) -> dict[str, Any]:
    """Read a file, and merge it over the one that it extends. ``children`` extend this file."""
    if path.resolve() in children or len(children) > _MAX_EXTENDS:
        raise InputError(
            f"{path}: `extends` leads in a circle, or through more than {_MAX_EXTENDS} files. "
            "Remove one `extends`."
        )
    values = _expand_dotted_keys(read_yaml(path), str(path))
    # The recipe.yaml that a run saves lists the run's versions and data under `provenance`. That
    # key is dropped, so that the saved file can be used as a recipe again.
    values.pop("provenance", None)
    parent = values.pop("extends", None)
    if parent is None:
        return values
    if not isinstance(parent, str):
        raise InputError(f"{path}: `extends` should be one name or one path.")
    parent_path = _locate(family, parent, path.parent, child=path.resolve())
    parent_values = _read_with_parents(family, parent_path, [*children, path.resolve()])
    return merge(parent_values, values)


def _parse_overrides(overrides: Overrides) -> Mapping[str, Any]:
    """Convert overrides to a dictionary of plain values, whose keys may still be dotted."""
    if isinstance(overrides, Mapping):
        # The trip through JSON turns paths into text, and NumPy's values into Python's.
        return json.loads(json.dumps(dict(overrides), default=_to_json_value))
    if isinstance(overrides, str):
        overrides = [overrides]
    values = {}
    for override in overrides:
        key, equals_sign, text = (part.strip() for part in override.partition("="))
        if not (key and equals_sign):
            raise InputError(
                f"'{override}' is not an override. Write key=value, with no spaces around the =."
            )
        # Only a list, a mapping or quoted text is YAML. In other values, : and # are plain text.
        if text.startswith(("[", "{", "'", '"')):
            values[key] = parse_yaml(text, f"the override {key}")
        else:
            values[key] = parse_scalar(text)
    return values


def _to_json_value(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _expand_dotted_keys(values: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Turn top-level keys such as ``train.steps`` into sections. ``where`` begins any error."""
    sections: dict[str, Any] = {}
    for dotted_key, value in values.items():
        first_key, *inner_keys = dotted_key.split(".")
        if len(inner_keys) > MAX_DEPTH:
            raise InputError(f"{where}: the key {first_key}… has more than {MAX_DEPTH} parts.")
        for key in reversed(inner_keys):
            value = {key: value}
        sections = merge(sections, _expand_set_and_sweep({first_key: value}, where))
    return sections


def _expand_set_and_sweep(value: Any, where: str) -> Any:
    """Expand the dotted keys inside any section that is named ``set`` or ``sweep``.

    Those sections hold overrides for another recipe, such as a benchmark's fine-tuning recipes.
    """
    if not isinstance(value, Mapping):
        return value
    expanded = {}
    for key, inner in value.items():
        if key in ("set", "sweep") and isinstance(inner, Mapping):
            expanded[key] = _expand_dotted_keys(inner, where)
        else:
            expanded[key] = _expand_set_and_sweep(inner, where)
    return expanded
