import logging
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The suite runs one worker per core, and threads within them would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN
from omni_fm.cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("OMNI_FM_TEST_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped here: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("OMNI_FM_TEST_DATA")
    if not folder:
        pytest.skip("needs real recordings: set OMNI_FM_TEST_DATA (see docs/testing.md)")
    return Path(folder).resolve()


@pytest.fixture
def cli(capfd):
    """Run a command in this process, and return its exit status, output and errors."""

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capfd.readouterr()

    yield run
    logger = logging.getLogger("omni_fm")
    logger.handlers.clear()
    logger.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "cohort"
    return omni_fm.simulate(folder, scalp=6, ieeg=3, channels=4, scalp_seconds=240, ieeg_seconds=60)


@pytest.fixture(scope="session")
def shards(cohort):
    omni_fm.shard(cohort, cohort.parent / "shards")
    return cohort.parent / "shards"


@pytest.fixture(scope="session")
def pretrained(shards):
    out = shards.parent / "pretrained"
    omni_fm.pretrain("epint-tiny", shards, out, overrides=SMALL_MODEL | SMALL_TRAIN)
    return out / "model"


@pytest.fixture(scope="session")
def finetuned(shards, pretrained):
    omni_fm.finetune("simulated-state", shards, shards.parent / "finetuned", model=pretrained)
    return shards.parent / "finetuned" / "model"
