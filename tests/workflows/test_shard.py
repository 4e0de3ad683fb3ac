import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

import omni_fm
from builders import files, noise, sharded, write_edf
from omni_fm import InputError
from omni_fm.shards import format, parts
from omni_fm.shards.inputs import open_inputs
from omni_fm.shards.parts import survey
from omni_fm.signals.edf import EdfSignal


@pytest.fixture
def folder(tmp_path):
    for number in range(4):
        write_edf(tmp_path / "in" / f"p{number // 2}" / f"r{number}.edf", noise(36, seed=number))
    return tmp_path / "in"


@pytest.fixture
def one_per_part(monkeypatch):
    monkeypatch.setattr(parts, "PART_RECORDINGS", 1)


def test_any_number_of_workers_gives_the_same_bytes(tmp_path, folder, one_per_part):
    for workers in (1, 2):
        omni_fm.shard(folder, tmp_path / f"{workers}", workers=workers)
    assert len(list((tmp_path / "1").glob("*.tar"))) == 4
    assert files(tmp_path / "1") == files(tmp_path / "2")


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bytes(tmp_path):
    for number in range(12):
        write_edf(tmp_path / "in" / f"{number}.edf", noise(1200, seed=number))
    program = "from omni_fm.shards import parts; parts.PART_RECORDINGS = 1; import omni_fm.__main__"

    def start(out):
        command = ["shard", tmp_path / "in", "--out", tmp_path / out, "--workers", "2", "stride=2"]
        return subprocess.Popen([sys.executable, "-c", program, *command], stderr=subprocess.PIPE)

    killed = start("broken")
    while killed.poll() is None and not any((tmp_path / "broken").glob("parts/part-*.json")):
        time.sleep(0.002)
    killed.kill()
    killed.communicate()  # returns once its workers, which share its output, have gone too
    with pytest.raises(InputError, match="unfinished"):
        omni_fm.open_shards(tmp_path / "broken")
    for out in ("broken", "whole"):
        assert b"Error" not in start(out).communicate()[1]
    assert files(tmp_path / "broken") == files(tmp_path / "whole")


def test_new_recordings_are_added_and_old_shards_are_not_written_again(tmp_path, folder):
    before = sharded(folder, tmp_path / "S").read(slice(None))
    (old,) = (tmp_path / "S").glob("*.tar")
    written = old.stat().st_mtime_ns
    write_edf(folder / "p2" / "r4.edf", noise(12, seed=4))
    after = sharded(folder, tmp_path / "S").read(slice(None))
    np.testing.assert_array_equal(after[:-3], before)
    np.testing.assert_allclose(after[-3:], noise(12, seed=4), atol=0.01)
    assert old.stat().st_mtime_ns == written


def test_a_deleted_shard_is_made_again(tmp_path, folder, one_per_part):
    omni_fm.shard(folder, tmp_path / "S")
    before = files(tmp_path / "S")
    next((tmp_path / "S").glob("*.tar")).unlink()
    omni_fm.shard(folder, tmp_path / "S")
    assert files(tmp_path / "S") == before


def test_a_corrected_annotation_needs_no_new_shards(tmp_path, folder):
    table, tars = tmp_path / "events.csv", []
    for onset in (5, 7):
        table.write_text(f"file,onset,duration,label\nr1.edf,{onset},2,seizure\n")
        events = sharded(folder, tmp_path / "S", tables__events=table).events
        assert events[["recording", "onset"]].values.tolist() == [["p0/r1", onset]]
        tars.append([(path, path.stat().st_mtime_ns) for path in (tmp_path / "S").glob("*.tar")])
    assert tars[0] == tars[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda folder: {"window": 6}, "window was None and is now 6"),
        (lambda folder: shutil.rmtree(folder / "p1"), "p1/r2, p1/r3, which the input lacks"),
        (
            lambda folder: write_edf(folder / "p0/r1.edf", noise(36, seed=9)) and None,
            "the signal changed",
        ),
        (lambda folder: {"modality": "ieeg"}, "the modality changed"),
    ],
)
def test_other_settings_or_data_on_the_same_out_are_refused(tmp_path, folder, change, message):
    omni_fm.shard(folder, tmp_path / "S")
    before = files(tmp_path / "S")
    with pytest.raises(InputError, match=message):
        omni_fm.shard(folder, tmp_path / "S", overrides=change(folder) or {})
    assert files(tmp_path / "S") == before


def test_a_folder_of_other_files_is_not_written_into(folder):
    with pytest.raises(InputError, match="already holds p0, p1"):
        omni_fm.shard(folder, folder)


def test_bad_recordings_are_listed_and_tried_again_and_the_rest_are_kept(tmp_path, folder, cli):
    (folder / "broken.edf").write_bytes(b"not an EDF file")
    (folder / "lfs.edf").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:1\n")
    (folder / "annex.edf").symlink_to("../.git/annex/objects/XX/MD5E-s1--0.edf")
    (folder / "._r0.edf").write_bytes(b"a Mac's litter")
    write_edf(folder / "short.edf", noise(3))
    status, out, errors = cli("shard", folder, "--out", tmp_path / "S")
    assert status == 3
    assert "36 windows of 4 recording" in out
    skipped = omni_fm.inspect(tmp_path / "S")["skipped"]
    assert list(skipped) == ["annex", "broken", "lfs", "short"]
    assert all(f"{name}: {reason}" in errors for name, reason in skipped.items())
    assert all("not downloaded" in skipped[name] for name in ("annex", "lfs"))

    for name in skipped:
        (folder / f"{name}.edf").unlink()
        write_edf(folder / f"{name}.edf", noise(12))
    assert cli("shard", folder, "--out", tmp_path / "S")[0] == 0
    assert len(omni_fm.open_shards(tmp_path / "S").read(slice(None))) == 48


def test_a_recording_that_fails_half_way_leaves_nothing_in_the_shards(
    tmp_path, folder, monkeypatch
):
    monkeypatch.setattr("omni_fm.signals.windows.CHUNK_VALUES", 3000)
    monkeypatch.setattr(format, "SHARD_BYTES", 20_000)
    read = EdfSignal.read

    def failing(self, channels, start, stop):
        if self._path.name == "r1.edf" and start > 7000 and stop - start > 512:
            raise OSError("the disk went away")
        return read(self, channels, start, stop)

    monkeypatch.setattr(EdfSignal, "read", failing)
    shards = sharded(folder, window=0.5)
    assert shards.manifests[0]["skipped"] == {"p0/r1": "the disk went away"}
    assert omni_fm.inspect(shards.paths[0], verify=True)["windows"] == 3 * 3 * 72
    np.testing.assert_allclose(shards.read([216, 217, 218]), noise(36, seed=2)[:, :128], atol=0.01)


def test_a_run_that_stores_nothing_leaves_no_folder(tmp_path, cli):
    path = write_edf(tmp_path / "a.edf", noise(5))
    status, _, errors = cli("shard", path, "--out", tmp_path / "S")
    assert (status, "Traceback" in errors, (tmp_path / "S").exists()) == (2, False, False)
    assert cli("shard", path, "--out", tmp_path / "S", "window=1")[0] == 0


def test_a_dry_run_lists_what_a_real_one_writes(tmp_path, folder, cli):
    arguments = ["shard", folder, "--out", tmp_path / "S", "exclude=Fp2", "source.subject=folder"]
    status, out, _ = cli(*arguments, "--dry-run")
    assert (status, (tmp_path / "S").exists()) == (0, False)
    assert "p0/r0: subject p0, scalp, 6 windows\n  reads Fp1, Cz\n  leaves out Fp2: excluded" in out
    assert "up to 24 windows" in out
    assert "Wrote 24 windows" in cli(*arguments)[1]
    assert "another spec" in cli(*arguments, "window=2", "--dry-run")[2]


def test_files_that_differ_only_in_extension_keep_it(tmp_path):
    write_edf(tmp_path / "in" / "a.edf", noise(12))
    write_edf(tmp_path / "in" / "a.bdf", noise(12), bdf=True)
    assert list(sharded(tmp_path / "in").recordings["recording"]) == ["a.bdf", "a.edf"]


def test_inspect_gives_hours_by_corpus_modality_and_subject(shards, cli, tmp_path):
    summary = json.loads(
        cli("inspect", shards, "--json", "--verify", "--plot", tmp_path / "w.png")[1]
    )
    seconds = {row["modality"]: round(row["hours"] * 3600) for row in summary["by_modality"]}
    assert seconds == {"ieeg": 3 * 60, "scalp": 6 * 240}
    assert summary["by_dataset"][0]["channel_hours"] == pytest.approx(4 * 1620 / 3600)
    assert [row["windows"] for row in summary["by_subject"]] == [80] * 9
    assert (tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")


def test_a_skip_message_has_paths_within_the_input_however_it_is_given(tmp_path, monkeypatch):
    def read(self, name):
        raise OSError(f"in/{name}.vhdr needs {tmp_path}/in/begin/{name}.eeg")

    write_edf(tmp_path / "in" / "a.edf", noise(12))
    monkeypatch.chdir(tmp_path)
    inputs = open_inputs("in", None, None, ())
    monkeypatch.setattr(type(inputs), "read", read)
    assert survey(inputs).skipped == {"a": "a.vhdr needs begin/a.eeg"}
