"""The wheel works away from the checkout."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from omni_fm.recipes import layers

PROGRAM = """
import omni_fm, omni_fm_epint
from omni_fm.recipes import layers
assert "/site/" in omni_fm.__file__ and "/site/" in omni_fm_epint.__file__
omni_fm.new_plugin("mine", "mine")
omni_fm.shard(omni_fm.simulate("cohort", scalp=3, ieeg=0, scalp_seconds=60), "S")
omni_fm.pretrain("omni-tiny", "S", "P", overrides={"train.steps": 0})
print([layers.shipped_names(family) for family in layers.NOUNS])
"""


@pytest.mark.slow
def test_the_wheel_has_the_plugins_recipes_and_templates(tmp_path):
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", tmp_path / "site", Path(__file__).parents[1]], check=True)
    # Without site's own start-up, the libraries are there and the editable checkout is not.
    paths = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    done = subprocess.run(
        [sys.executable, "-S", "-c", PROGRAM],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.stdout == f"{[layers.shipped_names(family) for family in layers.NOUNS]}\n", (
        done.stderr
    )
    assert (tmp_path / "P" / "report.html").stat().st_size
