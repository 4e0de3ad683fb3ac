"""``omni-fm plugins new``: writes a working package with one plugin."""

import re
from pathlib import Path
from typing import get_args

from jinja2 import Environment, PackageLoader, StrictUndefined

from omni_fm.extension import registry
from omni_fm.extension.discovery import installed, plain
from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.hooks import API_VERSION, Kind
from omni_fm.recipes import layers
from omni_fm.storage import StrPath, write_text
from omni_fm.version import __version__

# What a package ships beside its code, so that its plugin can be used at once.
_SHIPPED: dict[str, tuple[layers.Family, str]] = {
    "source": ("shards", "{}"),
    "encoder": ("recipes/pretrain", "{}-tiny"),
    "objective": ("recipes/pretrain", "{}-tiny"),
    "task": ("recipes/finetune", "{}"),
}


def new_plugin(name: str, out: StrPath, *, kind: str = "encoder") -> list[str]:
    """Write the package ``omni-fm-NAME`` into a new or empty folder, and return its files.

    An encoder comes with an objective of the same name, so that it can be pretrained.
    """
    if kind not in get_args(Kind):
        raise InputError(f"--kind: {unknown('kind', kind, get_args(Kind))}")
    if len(name) > 40 or not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise InputError(
            f"'{name}' cannot name a package. Begin with a letter, and use up to 40 letters, "
            "digits and hyphens, as in my-net."
        )
    package = f"omni-fm-{plain(name)}"
    module, kinds = package.replace("-", "_"), [kind, *["objective"] * (kind == "encoder")]
    templates = {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        ".gitignore": "gitignore",
        f"src/{module}/__init__.py": "registration.py",
        **{f"src/{module}/{own}.py": f"{own}.py" for own in kinds},
        f"tests/test_{module}.py": "test.py",
    }
    if kind in _SHIPPED:
        family, stem = _SHIPPED[kind]
        templates[f"src/{module}/{family}/{stem.format(name)}.yaml"] = "shipped.yaml"
    _require_unused(name, package, kinds)
    out = Path(out).expanduser()
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    if held := sorted(own.name for own in out.glob("*") if own.name not in (".git", ".venv")):
        raise InputError(f"{out} already holds {listing(held, 3)}. Give a new or empty folder.")

    environment = Environment(
        loader=PackageLoader(__package__ or ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    values = {"name": name, "kind": kind, "kinds": kinds, "package": package, "module": module}
    for path, template in templates.items():
        own = environment.get_template(f"{template}.jinja")
        write_text(out / path, own.render(values, api=API_VERSION, version=__version__))
    return list(templates)


def _require_unused(name: str, package: str, kinds: list[str]) -> None:
    """The same package may be written again, but no other's name may be taken."""
    others = [plugin for plugin in installed() if plain(plugin.package) != package]
    taken = [f"the module {own.module}" for own in others if package in own.names]
    taken += [
        f"the {own.kind} of {own.plugin}"
        for own in registry.entries(name=name)
        if own.kind in kinds and own.plugin in others
    ]
    family, stem = _SHIPPED.get(kinds[0], (None, ""))
    if family and len(others) == len(installed()) and stem.format(name) in layers.shipped(family):
        taken.append(f"the {layers.NOUNS[family]} {stem.format(name)}")
    if taken:
        raise InputError(f"The name {name} is taken by {taken[0]}. Choose another.")
