"""docs/architecture.md names code that exists, and its paths go down import-linter's layers."""

import pkgutil
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def layer_by_package():
    """Read the page's table. The single files, which it does not name, are missing."""
    rows = re.findall(r"^\| (\d+) \| (.*?) \|", PAGE, re.M)
    return {name: int(layer) for layer, names in rows for name in re.findall(r"`(\w+)`", names)}


def test_the_table_of_layers_is_in_the_order_that_import_linter_enforces():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    enforced = " | ".join(settings["tool"]["importlinter"]["contracts"][0]["layers"]).split(" | ")
    documented = layer_by_package()
    packages = {path.parent.name for path in ROOT.glob("omni_fm/*/__init__.py")}
    assert packages <= set(documented)
    layers = [documented[name] for name in enforced if name in documented]
    assert layers == sorted(layers)


@pytest.mark.parametrize("command", ["finetune", "predict"])
def test_a_windows_path_names_real_code_and_never_calls_a_higher_layer(command):
    block = PAGE.split(f"## One window through `{command}`")[1].split("```")[1]
    steps = re.findall(r"^(\d+ +)([\w.]+)", block, re.M)
    assert len(steps) == len(block.strip().splitlines())
    layer_at_indent = {}
    for prefix, name in steps:
        pkgutil.resolve_name(f"omni_fm.{name}")
        layer, indent = int(prefix), len(prefix)
        assert layer == layer_by_package()[name.split(".")[0]]
        assert layer >= layer_at_indent.get(indent - 2, 0), name
        layer_at_indent[indent] = layer
