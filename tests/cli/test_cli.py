import contextlib
import json
import os
import pty
import subprocess
import sys

import pytest

from builders import SMALL_MODEL, SMALL_TRAIN, noise, pairs, sharded, write_edf


def test_the_light_commands_do_not_import_torch(tmp_path, cohort, pretrained):
    commands = [["--help"], ["plugins", "list"], ["plugins", "show", "epint"]]
    commands += [["shard", cohort, "--out", tmp_path / "S"]]
    paths = (tmp_path / "S", pretrained, pretrained.parent, next(cohort.rglob("*.edf")))
    commands += [["inspect", path] for path in paths]
    program = f"""
import sys
from omni_fm.cli.main import main
for command in {[list(map(str, command)) for command in commands]}:
    try:
        main(command)
    except SystemExit as stop:
        assert stop.code == 0, command
    assert command[0] == "inspect" or "pandas" not in sys.modules
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(f": {kind}\n" in done.stdout for kind in ("shard set", "model", "run", "recording"))


def test_plugins_are_listed_as_json(cli):
    listed = json.loads(cli("plugins", "list", "--json")[1])
    assert {tuple(entry) for entry in listed} == {("kind", "name", "plugin", "summary")}
    offers = {(entry["kind"], entry["name"], entry["plugin"]) for entry in listed}
    assert {("encoder", "epint", "omni_fm_epint"), ("source", "bids", "omni_fm_corpora")} <= offers


def test_several_shard_sets_follow_one_flag(tmp_path, cli):
    sets = [sharded(write_edf(tmp_path / f"{n}.edf", noise(60, seed=n))).paths[0] for n in range(2)]
    overrides = pairs(SMALL_MODEL | SMALL_TRAIN | {"data.validation": 0})
    status, _, errors = cli(
        "pretrain", "epint-tiny", "--shards", *sets, *overrides, "--out", tmp_path / "P"
    )
    results = json.loads((tmp_path / "P" / "results.json").read_text())
    assert (status, results["split"]["parts"]["train"]["windows"]) == (0, 30)
    assert "training: 8/8 steps, loss" in errors
    assert "\x1b" not in errors


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("shard missing --out S", "missing does not exist"),
        ("shard . --out S", "finds no recording"),
        ("shard . --out S --spec bon", "Did you mean bonn"),
        ("shard . --out S windw=3", "Did you mean window"),
        ("shard notes.docx --out S", "not in a format"),
        ("inspect .", "not a shard set, a model folder or a run"),
        ("pretrain epint-tiny --shards . --out P", "not a shard set"),
        ("pretrain epint-tiny --shards . --out P --nproc 0", "--nproc is 0"),
        ("finetune bonn-5class --shards . --from nowhere --out F", "nowhere is not there"),
        ("evaluate . --shards . --out E", "not a model folder"),
        ("embed . . --out e.txt", "ends in .npz"),
        ("plugins show epnt", "unknown plugin 'epnt'. Did you mean epint"),
        ("demo --out notes.docx", "is a file"),
        ("demo --out notes.docx/below", "Not a directory"),
    ],
)
def test_wrong_input_gets_one_line_and_status_2(tmp_path, monkeypatch, cli, command, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.docx").write_text("text")
    status, out, errors = cli(*command.split())
    assert (status, out, len(errors.splitlines())) == (2, "", 1)
    assert message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["notes.docx"]


def test_a_terminal_gets_a_bar(tmp_path, cohort):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "omni_fm", "shard", cohort, "--out", tmp_path / "S"]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        # Reading fails once the command has closed its end.
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
    assert "━".encode() in shown
    assert b"9/9 recordings" in shown
