"""Each page's commands and Python run in its order, on stand-ins and for a few steps."""

import functools
import re
import subprocess
import sys
import warnings
from glob import glob
from pathlib import Path

import pytest
import typer.main

import omni_fm
from builders import code_blocks, commands_in, python_path_with, without_run_pages
from docs_inputs import Inputs
from forked_python import run_forked
from local_hub import local_hub
from omni_fm.cli.main import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
# These install a plugin or reach the Hub, so each command has a process of its own.
APART = ("new-plugin.md", "publishing.md")

BRIEF = "train.steps=2 train.batch_size=16 train.validation_windows=16 train.precision=fp32"
SHORTER = {
    "^(pretrain|finetune) ": BRIEF,
    r"^pretrain \S+-base|model\.name=(clap|eegnet)": "model.preset=tiny",
    r"model\.name=clap": "model.weights=null",
    r"pretraining\.": "pretraining.set.train.steps=2",
    "^benchmark ": "seeds=0 " + BRIEF.replace("train.", "set.train."),
    "^benchmark bonn ": "set.pretrain.train.steps=2",
    "^benchmark omni": "set.model.preset=tiny models.clap=null "
    "set.train.batch_size=4 set.train.validation_windows=4",
    "--spec omni-ieeg-segments": "sfreq=500 source.include=*S[0-378]_*",
    "^shard bonn ": "stride=6",
    "^explain ": "windows=40 attributed=2 permutations=10 examples=1",
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, data):
    return Inputs(tmp_path_factory.mktemp("inputs"), data)


def provide(inputs, page, words):
    """Link whatever the words name and no earlier command has made."""
    for before, word in zip(["", *words], words, strict=False):
        for path in word.rpartition("=")[2].split(","):
            name = path.partition("/")[0]
            wanted = (
                name and before not in ("--out", "--spec", "benchmark") and not Path(name).exists()
            )
            if wanted and (found := inputs.find(page, name)):
                Path(name).symlink_to(found)


def arguments_of(words):
    """Take off a launcher, which has tests of its own, and make the command brief."""
    start = next(index for index, word in enumerate(words) if word in ("omni-fm", "omni_fm"))
    arguments = []
    for word in words[start + 1 :]:
        matches = glob(word) if "/*" in word else []
        arguments += matches or [word]
    if "--nproc" in arguments:
        arguments[arguments.index("--nproc") + 1] = "2"
    command = " ".join(arguments)
    for pattern, overrides in SHORTER.items():
        if re.search(pattern, command):
            arguments += overrides.split()
    return arguments


def pip_arguments(words, site):
    """Make a pip command work offline, and install into the folder ``site``."""
    arguments = [word for word in words if word != "-e"]
    arguments += ["--no-index", "--no-build-isolation"]
    if words[1] == "install":
        arguments += ["--no-deps", "--target", site]
    return arguments


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name
)
def test_a_page_runs(page, inputs, tmp_path, monkeypatch, cli, forked_ranks):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    # A benchmark writes its page, but its many cells share this process and write none.
    benchmark = functools.partial(omni_fm.benchmark, isolate=False)
    monkeypatch.setattr(omni_fm, "benchmark", without_run_pages()(benchmark))
    names = {}
    with local_hub(tmp_path / "hub") as hub:

        def apart(*words):
            environment = hub.environment | {"PYTHONPATH": python_path_with(tmp_path / "site")}
            if words[:2] == ("-m", "omni_fm"):
                return run_forked(*words, environment=environment)
            done = subprocess.run(
                [sys.executable, *words], env=environment, capture_output=True, text=True
            )
            return done.returncode, done.stderr

        for language, text in code_blocks(page):
            if language == "python":
                provide(inputs, page.name, re.findall(r'"([\w.]+)[^"]*"', text))
                with warnings.catch_warnings(action="ignore", category=ResourceWarning):
                    exec(text, names)
                continue
            for words in commands_in(text):
                if words[0] == "make" or words[1].startswith("benchmarks/"):
                    continue  # the first runs this test, and the second takes an hour
                if words[0] == "pip":
                    found = apart("-m", *pip_arguments(words, tmp_path / "site"))
                elif words[0] == "python":
                    found = apart(*words[1:])
                else:
                    provide(
                        inputs,
                        page.name,
                        arguments_of(words)[1:] if words[1] != "benchmark" else words,
                    )
                    run = functools.partial(apart, "-m", "omni_fm") if page.name in APART else cli
                    found = run(*arguments_of(words))
                assert found[0] == 0, f"{' '.join(words)}\n{found[-1]}"


def test_the_readmes_picture_is_there():
    assert (ROOT / re.search(r'<img src="(.*?)"', PAGES[0].read_text("utf-8"))[1]).is_file()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere_and_the_readme_leads_to_it(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.is_file(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    assert page == PAGES[0] or page.name in PAGES[0].read_text("utf-8")


def test_the_references_have_every_command_flag_function_and_variable():
    reference, python = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "python.md")
    )
    commands = typer.main.get_command(app).commands
    subcommands = commands["plugins"].commands
    commands = commands | {f"plugins {name}": command for name, command in subcommands.items()}
    rows = {row[1]: row[0] for row in re.finditer(r"^\| \[?`([a-z ]+)`.*", reference, re.M)}
    assert set(rows) == set(commands) - {"plugins"}
    for name, row in rows.items():
        spellings = [parameter.opts[0] for parameter in commands[name].params]
        flags = {spelling for spelling in spellings if spelling.startswith("--")}
        assert set(re.findall(r"--[a-z-]+", row)) == flags, name
    assert [name for name in omni_fm.__all__ if name not in python] == []
    source = "".join(path.read_text("utf-8") for path in (ROOT / "omni_fm").rglob("*.py"))
    variables = set(re.findall(r'"(OMNI_FM_[A-Z_]+)"', source))
    # The first is a plugin's constant, and the second is how --nproc tells its ranks where to meet.
    variables -= {"OMNI_FM_API", "OMNI_FM_MEETING"}
    assert [name for name in variables if name not in reference] == []
