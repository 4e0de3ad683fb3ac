import gc
import logging
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

# The suite runs one worker per core, and threads within them would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN, without_run_pages
from forked_python import fork_rank
from omni_fm.cli.main import main
from omni_fm.extension.discovery import installed_plugins
from omni_fm.memory import collect_rarely

collect_rarely()  # as the command does

# Each file goes to one worker, in the order of collection. These take longest, so they start first,
# and the short files that are left let the workers finish together.
LONGEST_FILES = [
    "test_docs.py",
    "test_end_to_end.py",
    "test_generated.py",
    "test_distributed.py",
    "test_contract.py",
    "test_hfo.py",
    "test_survival.py",
    "test_export.py",
    "test_task_recipes.py",
    "test_transfer.py",
    "test_predict.py",
    "test_hub.py",
    "test_ied.py",
]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    positions = {name: position for position, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: positions.get(item.path.name, len(positions)))


def pytest_collection_finish():
    # The libraries are imported by now. Their objects stay, so no collection need search them.
    gc.collect()
    gc.freeze()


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
        pytest.skip("needs real recordings: set OMNI_FM_TEST_DATA (see CONTRIBUTING.md)")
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


@pytest.fixture
def no_run_pages():
    """For a test whose runs would only write pages of a kind that another test writes."""
    with without_run_pages():
        yield


@pytest.fixture
def forked_ranks(monkeypatch):
    """Start the ranks of ``nproc`` quickly, for a test of what they compute.

    The tests of how ranks start, fail and stop do without this.
    """
    monkeypatch.setattr("omni_fm.training.launch.subprocess", SimpleNamespace(Popen=fork_rank))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Make a package of one plugin known, as pip would. ``files`` are more of its files."""
    site, modules = tmp_path / "site", []

    def write(module, source, package=None, files=None):
        info = site / f"{module}-1.2.dist-info"
        contents = {
            info / "METADATA": f"Name: {package or module}\nVersion: 1.2\n",
            info / "entry_points.txt": f"[omni_fm]\n{module} = {module}\n",
            site / module / "__init__.py": source,
        } | {site / module / name: text for name, text in (files or {}).items()}
        for path, text in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        modules.append(module)
        monkeypatch.syspath_prepend(site)
        installed_plugins.cache_clear()
        return info

    yield write
    installed_plugins.cache_clear()
    for name in [name for name in sys.modules if name.split(".")[0] in modules]:
        del sys.modules[name]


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
