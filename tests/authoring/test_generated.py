"""A generated package of each kind is installed by pip, and used as its own README says.

The omni-fm commands run in this process, which has imported torch already. ``test_docs.py`` takes
a generated encoder through the same commands with a new process for each.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import omni_fm
from builders import code_blocks, commands_in, python_path_with
from forked_python import run_forked
from omni_fm.extension.discovery import installed_plugins

pytestmark = pytest.mark.slow

NAMES = {
    "encoder": "my-net",
    "objective": "MyLoss",
    "source": "my_corpus",
    "task": "no",  # which YAML may take for false
    "adapter": "bias2",
    "baseline": "near",
    "detector": "peaks",
}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("generated")
    for kind, name in NAMES.items():
        omni_fm.new_plugin(name, root / kind, kind=kind)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--target", root / "site"]
    packages = [root / kind for kind in NAMES]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, *packages], check=True)
    return root


@pytest.fixture
def run(root, cli, monkeypatch, forked_ranks):
    """Make the installed packages known, and give a function that returns a command's output."""
    monkeypatch.syspath_prepend(root / "site")
    monkeypatch.setenv("PYTHONPATH", python_path_with(root / "site"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    installed_plugins.cache_clear()

    def run_command(program, *arguments):
        if program == "omni-fm":
            status, out, errors = cli(*arguments)
        elif program == "pytest":
            status, out = run_forked("-m", "pytest", *arguments)
            errors = ""  # they are in the output
        else:
            process = subprocess.run([program, *arguments], capture_output=True, text=True)
            status, out, errors = process.returncode, process.stdout, process.stderr
        assert status == 0, out + errors
        return out

    yield run_command
    installed_plugins.cache_clear()
    modules = {path.name for path in (root / "site").iterdir()}
    for name in [name for name in sys.modules if name.split(".")[0] in modules]:
        del sys.modules[name]


@pytest.mark.parametrize("kind", NAMES)
def test_its_readme_runs(root, run, monkeypatch, kind):
    folder, name = root / kind, NAMES[kind]
    monkeypatch.chdir(folder)
    for command in commands_in("".join(text for _, text in code_blocks(folder / "README.md"))):
        if command[1:2] in (["pretrain"], ["finetune"]):
            command.append("train.steps=40")  # nothing here depends on a score
        if command[0] != "pip":
            out = run(*command)
            assert "not run" not in out
            assert "skipped" not in out
    if kind == "detector":
        assert (folder / "runs/events.tsv").read_text().count(f"\t{name}") > 10
    elif kind == "source":
        spec = json.loads((folder / "runs/S/manifest.json").read_text())["spec"]
        assert spec["source"]["name"] == name
    else:
        model = folder / ("runs/P" if kind == "objective" else "runs/F") / "model"
        used = omni_fm.inspect(model)["plugins"]
        assert (kind, name) in {(plugin["kind"], plugin["name"]) for plugin in used}
    run("ruff", "check", "--isolated", "--no-cache", "--select", "F")


def test_the_generated_encoder_can_be_exported(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    omni_fm.shard(omni_fm.simulate("cohort", scalp=3, ieeg=0, scalp_seconds=60), "S")
    run("omni-fm", "pretrain", "my-net-tiny", "--shards", "S", "--out", "P", "train.steps=0")
    out = run("omni-fm", "export", "P", "--format", "onnx", "--out", "net.onnx")
    assert "(batch, 3072) in µV at 256 Hz" in out
