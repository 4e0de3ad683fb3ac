"""A generated package of each kind is installed by pip, and used as its own README says."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import omni_fm
from builders import code_blocks, commands_in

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
    run(root, sys.executable, "-m", "pip", "install", *offline, *(root / kind for kind in NAMES))
    return root


def run(root, *command, cwd=None):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PYTHONPATH": str(root / "site"), "PATH": path}
    process = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


@pytest.mark.parametrize("kind", NAMES)
def test_its_readme_runs(root, kind):
    folder, name = root / kind, NAMES[kind]
    for command in commands_in("".join(text for _, text in code_blocks(folder / "README.md"))):
        if command[0] != "pip":
            out = run(root, *command, cwd=folder)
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
    run(root, "ruff", "check", "--isolated", "--no-cache", "--select", "F", cwd=folder)


def test_the_generated_encoder_can_be_exported(root):
    omni_fm.shard(omni_fm.simulate(root / "cohort", scalp=3, ieeg=0, scalp_seconds=60), root / "S")
    run(
        root,
        "omni-fm",
        "pretrain",
        "my-net-tiny",
        "--shards",
        "S",
        "--out",
        "P",
        "train.steps=0",
        cwd=root,
    )
    out = run(root, "omni-fm", "export", "P", "--format", "onnx", "--out", "net.onnx", cwd=root)
    assert "(batch, 3072) in µV at 256 Hz" in out
