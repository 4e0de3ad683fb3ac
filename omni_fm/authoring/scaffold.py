"""Write a working plugin package from the files in ``templates/``, for ``omni-fm plugins new``."""

import re
from pathlib import Path
from typing import get_args

from jinja2 import Environment, PackageLoader, StrictUndefined

from omni_fm.extension import registry
from omni_fm.extension.discovery import installed_plugins, normalise_package_name
from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.hooks import API_VERSION, Kind
from omni_fm.recipes import layers
from omni_fm.storage import StrPath, write_text
from omni_fm.version import __version__

# A new plugin of these kinds comes with a YAML file, so that it can be used at once. That file is
# a recipe (the settings of a run) or a shard spec (how recordings are cut into windows). The values
# are the file's folder in the package, and a pattern for the file's name.
_YAML_FILES: dict[str, tuple[layers.Family, str]] = {
    "source": ("shards", "{}"),
    "encoder": ("recipes/pretrain", "{}-tiny"),
    "objective": ("recipes/pretrain", "{}-tiny"),
    "task": ("recipes/finetune", "{}"),
}


def new_plugin(name: str, out: StrPath, *, kind: str = "encoder") -> list[str]:
    """Write the package ``omni-fm-NAME``, with a working example plugin, tests and a README.

    Parameters
    ----------
    name : str
        The plugin's name, such as ``my-net``. It begins with a letter, and has up to 40 letters,
        digits, hyphens and underscores.
    out : path-like
        A new or empty folder. It may already hold ``.git`` and ``.venv``.
    kind : {"encoder", "objective", "source", "task", "adapter", "baseline", "detector"}
        The kind of plugin. An encoder comes with an objective of the same name, so that it can be
        pretrained.

    Returns
    -------
    list of str
        The paths of the new files, relative to ``out``.

    Examples
    --------
    ::

        omni_fm.new_plugin("my-task", "my-task", kind="task")
    """
    if kind not in get_args(Kind):
        raise InputError(f"--kind: {unknown('kind', kind, get_args(Kind))}")
    if len(name) > 40 or not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise InputError(
            f"'{name}' cannot name a package. Begin with a letter, and use up to 40 letters, "
            "digits and hyphens, as in my-net."
        )
    package = f"omni-fm-{normalise_package_name(name)}"
    module = package.replace("-", "_")
    kinds = [kind]
    if kind == "encoder":
        kinds.append("objective")
    _require_unused_name(name, package, kinds)
    out = Path(out).expanduser()
    _require_empty_folder(out)

    environment = Environment(
        loader=PackageLoader(__package__ or ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    variables = {
        "name": name,
        "kind": kind,
        "kinds": kinds,
        "package": package,
        "module": module,
        "api": API_VERSION,
        "version": __version__,
    }
    templates = _templates_by_path(name, module, kinds)
    for path, template_name in templates.items():
        template = environment.get_template(f"{template_name}.jinja")
        write_text(out / path, template.render(variables))
    return list(templates)


def _templates_by_path(name: str, module: str, kinds: list[str]) -> dict[str, str]:
    """Map the path of each file of the new package to the name of its template."""
    templates = {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        ".gitignore": "gitignore",
        f"src/{module}/__init__.py": "registration.py",
        **{f"src/{module}/{kind}.py": f"{kind}.py" for kind in kinds},
        f"tests/test_{module}.py": "test.py",
    }
    if kinds[0] in _YAML_FILES:
        folder, pattern = _YAML_FILES[kinds[0]]
        templates[f"src/{module}/{folder}/{pattern.format(name)}.yaml"] = "shipped.yaml"
    return templates


def _require_empty_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    contents = sorted(path.name for path in out.glob("*") if path.name not in (".git", ".venv"))
    if contents:
        raise InputError(f"{out} already holds {listing(contents, 3)}. Give a new or empty folder.")


def _require_unused_name(name: str, package: str, kinds: list[str]) -> None:
    """Refuse a name that another package uses. An installed package may be written again."""
    other_plugins = [
        plugin
        for plugin in installed_plugins()
        if normalise_package_name(plugin.package) != package
    ]
    owners = [f"the module {plugin.module}" for plugin in other_plugins if package in plugin.names]
    owners += [
        f"the {entry.kind} of {entry.plugin}"
        for entry in registry.entries(name=name)
        if entry.kind in kinds and entry.plugin in other_plugins
    ]
    # If this package is installed, a recipe of that name is the one that it came with.
    is_installed = len(other_plugins) < len(installed_plugins())
    if kinds[0] in _YAML_FILES and not is_installed:
        folder, pattern = _YAML_FILES[kinds[0]]
        yaml_name = pattern.format(name)
        if yaml_name in layers.shipped_names(folder):
            owners.append(f"the {layers.NOUNS[folder]} {yaml_name}")
    if owners:
        raise InputError(f"The name {name} is taken by {owners[0]}. Choose another.")
