"""`predict` on a folder: the summary, bad files, resuming, ranks and references."""

import errno
import json
import os
import shutil
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import omni_fm
from builders import QUICK_LEARNER, SMALL_TRAIN, files, sharded, write_edf
from forked_python import ForkedPython
from jobs import finish, free_port
from omni_fm import InputError
from omni_fm.prediction import folder, folder_layout, folder_summary
from omni_fm.prediction.sharing import balanced_shares
from simulated_corpora import calm, seizure, table

pytestmark = pytest.mark.usefixtures("no_run_pages")

ODD_NAME = "=1+<b>é #1"


def recording(path, seed, seconds=96, seizures=()):
    random = np.random.default_rng(seed)
    signals = calm(random, 3, seconds, 256)
    for onset in seizures:
        seizure(random, signals, 256, onset, 48)
    return write_edf(path, 20 * signals)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    root = tmp_path_factory.mktemp("seizures")
    for number in range(6):
        recording(root / "in" / f"p{number}.edf", number, 192, seizures=[48])
    marks = [
        {"recording": f"p{n}", "onset": 48, "duration": 48, "label": "seizure"} for n in range(6)
    ]
    table(root / "in" / "events.csv", marks)
    shards = sharded(root / "in", tables__events="events.csv", source__subject="file").paths
    overrides = QUICK_LEARNER | {"train.steps": 80, "baselines": "line-length"}
    omni_fm.finetune("seizure-detection", shards, root / "F", overrides=overrides)
    return root / "F" / "model"


@pytest.fixture
def no_recording_pages(monkeypatch):
    monkeypatch.setattr("omni_fm.prediction.outputs.write_prediction_page", lambda *_: None)


@pytest.fixture
def ward(tmp_path):
    recording(tmp_path / "ward" / "a" / "night.edf", 100, 144, seizures=[48])
    recording(tmp_path / "ward" / "b" / "night.edf", 101)
    return tmp_path / "ward"


def read(path):
    return pd.read_csv(path, sep="\t")


def rows_by_name(results):
    return {row["recording"]: row for row in results["recordings"]}


def written_times(out):
    paths = out.glob("recordings/[!.]*/windows.parquet")
    return {path.parent.name: path.stat().st_mtime_ns for path in paths}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), set(), ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links |= {value for name, value in attributes if name == "href"}

    def handle_data(self, data):
        self.text += data


def test_a_folder_gives_each_recordings_files_and_a_summary(tmp_path, model, ward, cli):
    shutil.copy(model.parent.parent / "in" / "p0.edf", ward / f"{ODD_NAME}.edf")
    (ward / "broken.edf").write_bytes(b"not a recording")
    write_edf(ward / "flat.edf", np.zeros((3, 24 * 256)))
    out = tmp_path / "O"
    status, printed, errors = cli("predict", model, ward, "--out", out, "source.subject=folder")
    assert status == 3
    assert "Predicted 3 of 5 recordings" in printed
    assert "flat has no window without a fault" in errors

    results = json.loads((out / "results.json").read_text("utf-8"))
    rows = rows_by_name(results)
    assert set(results["skipped"]) == {"broken", "flat"}
    assert [rows[name]["events"] for name in ("a/night", "b/night", "flat")] == [1, 0, None]
    assert rows["a/night"]["subject"] == "a"
    measures = [rows["a/night"][key] for key in ("hours", "events_per_hour", "share_in_events")]
    assert measures == pytest.approx([144 / 3600, 25, 48 / 144], abs=1e-6)
    assert [name for name, row in rows.items() if row["leakage"]] == [ODD_NAME]
    sheet = read(out / "recordings.tsv").set_index("recording")
    assert sheet.loc[["broken", "flat"], "events"].isna().all()

    events = read(out / "events.tsv")
    assert set(events["recording"]) == {"a/night", f"'{ODD_NAME}"}
    assert events["probability"].is_monotonic_decreasing

    page = Page(out / "report.html")
    assert len(page.links) == 3
    assert all((out / link).is_file() for link in page.links)
    assert "b" not in page.tags
    assert ODD_NAME in page.text
    assert "2 recording(s) could not be used" in page.text

    omni_fm.predict(model, ward / "a", tmp_path / "alone")  # a folder with one recording
    alone, within = files(tmp_path / "alone"), files(out / rows["a/night"]["folder"])
    assert alone.keys() == within.keys()
    assert alone["windows.parquet"] == within["windows.parquet"]


@pytest.mark.usefixtures("no_recording_pages")
def test_a_file_that_is_cut_short_is_predicted_and_named(tmp_path, model, ward):
    path = ward / "b" / "night.edf"
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    results = omni_fm.predict(model, ward, tmp_path / "O")
    assert "cut short" in rows_by_name(results)["b/night"]["reason"]
    assert "b/night: The file is cut short" in Page(tmp_path / "O" / "report.html").text
    assert "files have a fault" in results["notes"][0]


def test_subfolders_differ_on_any_file_system():
    names = ["a/b", "a_b", "A/B", "a b", "夜", "昼", "..", "con", "x" * 300, "x" * 301]
    subfolders = [folder_layout.subfolder_of(name) for name in names]
    assert len({subfolder.casefold() for subfolder in subfolders}) == len(names)
    assert all(path.isascii() and path.count("/") == 1 and len(path) < 128 for path in subfolders)


@pytest.mark.usefixtures("no_recording_pages")
def test_a_repeated_command_predicts_only_what_is_new_or_changed(model, ward):
    out = ward / "predictions"  # its files must not be taken for recordings
    (ward / "c.edf").write_bytes(b"still being copied")
    assert set(omni_fm.predict(model, ward, out)["skipped"]) == {"c"}
    times, first_files = written_times(out), files(out)
    omni_fm.predict(model, ward, out)
    assert (written_times(out), files(out)) == (times, first_files)

    recording(ward / "c.edf", 102)
    recording(ward / "b" / "night.edf", 101, seizures=[24])
    results = omni_fm.predict(model, ward, out)
    assert [row["events"] for row in results["recordings"]] == [1, 1, 0]
    assert [name[:7] for name in times if written_times(out)[name] == times[name]] == ["a_night"]
    (replaced,) = (out / "replaced").iterdir()
    assert read(replaced / "events.tsv").empty

    shutil.rmtree(ward / "a")
    (ward / "c.edf").unlink()
    results = omni_fm.predict(model, ward, out)
    removed = rows_by_name(results)["a/night"]
    assert (removed["status"], results["events"]) == ("not in the input", {"seizure": 1})
    assert len(read(out / removed["folder"] / "events.tsv")) == 1


@pytest.mark.usefixtures("no_recording_pages")
def test_naming_the_subjects_later_checks_for_leakage_again(tmp_path, model, ward):
    assert not omni_fm.predict(model, ward, tmp_path / "O")["leakage"]
    trained = json.loads((model.parent / "results.json").read_text())["split"]["parts"]["train"]
    subject = trained["subjects"][0].split("/")[-1]
    table(ward / "who.csv", [{"recording": "b/night", "subject": subject}])
    overrides = {"dataset": "in", "tables.recordings": "who.csv"}
    results = omni_fm.predict(model, ward, tmp_path / "O", overrides=overrides)
    assert [row["leakage"] for row in results["recordings"]] == [False, True]


@pytest.mark.usefixtures("no_recording_pages")
def test_a_full_disk_stops_the_run_and_the_same_command_resumes(tmp_path, model, ward, monkeypatch):
    write_json = folder.write_json

    def write_until_full(path, content):
        if "b_night" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device", str(path))
        write_json(path, content)

    monkeypatch.setattr(folder, "write_json", write_until_full)
    with pytest.raises(OSError, match="No space"):
        omni_fm.predict(model, ward, tmp_path / "O")
    monkeypatch.setattr(folder, "write_json", write_json)
    times = written_times(tmp_path / "O")
    assert len(times) == 1
    omni_fm.predict(model, ward, tmp_path / "O")
    assert times.items() < written_times(tmp_path / "O").items()


@pytest.mark.usefixtures("no_recording_pages")
def test_an_error_of_the_whole_request_is_one_message(tmp_path, model, ward):
    out = tmp_path / "O"
    table(ward / "marks.csv", [{"onset": 1, "duration": 1, "label": "spike"}])
    table(ward / "ages.csv", [{"subject": "nobody", "age": 1}])
    for options, message in [
        ({"overrides": {"channels": "O1"}}, "None of the other 1 recording"),
        ({"overrides": {"tables.events": "marks.csv"}}, "names no recording"),
        ({"overrides": {"tables.subjects": "ages.csv"}}, "No subject in the tables"),
        ({"calibrate_on": ward / "a"}, "^This model is not calibrated"),
        ({"nproc": 0}, "--nproc is 0"),
    ]:
        with pytest.raises(InputError, match=message):
            omni_fm.predict(model, ward, out, **options)
        assert not out.exists()

    omni_fm.predict(model, ward, out)
    before = files(out)
    other_model = omni_fm.load_model(model)
    next(other_model.network.parameters()).data += 1
    for chosen_model, options, message in [
        (other_model, {}, "another prediction: the model was"),
        (model, {"merge": 5}, "another prediction: merge was"),
        (model, {"overrides": {"stride": 6}}, "another prediction: stride was"),
        (other_model, {"nproc": 2}, "as paths"),
    ]:
        with pytest.raises(InputError, match=message):
            omni_fm.predict(chosen_model, ward, out, **options)
        assert files(out) == before


@pytest.mark.usefixtures("no_recording_pages")
def test_the_summary_carries_mismatches_and_further_columns(tmp_path, model, ward):
    out = tmp_path / "O"
    first, second = (out / row["folder"] for row in omni_fm.predict(model, ward, out)["recordings"])
    for subfolder, mismatches in ((first, ["Too <slow>.", "Too loud."]), (second, ["Too loud."])):
        results = json.loads((subfolder / "results.json").read_text())
        (subfolder / "results.json").write_text(json.dumps(results | {"mismatches": mismatches}))
    header = "onset\tduration\ttrial_type\tchannel\tprobability\tclipped\tchange\tcode\n"
    rows = "0.0\t24.0\tNA\t01\t0.6\t0.0\t-1.5\t007\n12.0\t24.0\tNA\t02\t0.9\t0.5\tn/a\t'=x\n"
    (second / "events.tsv").write_text(header + rows)

    results = omni_fm.predict(model, ward, out)
    assert results["mismatches"] == {"Too loud.": 2, "Too <slow>.": 1}
    assert "1 of 2 recordings: Too <slow>." in Page(out / "report.html").text
    assert rows_by_name(results)["b/night"]["share_in_events"] == 36 / 96
    lines = [line for line in (out / "events.tsv").read_text().splitlines() if "b/night" in line]
    assert lines == [f"b/night\tn/a\t{row}" for row in reversed(rows.splitlines())]


def test_time_in_overlapping_spans_is_counted_once():
    random = np.random.default_rng(0)
    spans = pd.DataFrame(
        {"onset": random.integers(0, 500, 40), "duration": random.integers(0, 30, 40)}
    )
    seconds = {t for onset, length in spans.to_numpy() for t in range(onset, onset + length)}
    assert folder_summary._covered_seconds(spans) == len(seconds)


def test_ranks_get_equal_amounts_of_signal():
    sizes = {"a": 1, "b": 1, "long": 4, "c": 1, "d": 1}
    assert balanced_shares(sizes, 2) == [["long"], ["a", "b", "c", "d"]]


@pytest.mark.usefixtures("forked_ranks")
def test_two_ranks_write_what_one_does(tmp_path, model, ward):
    (ward / "broken.edf").write_bytes(b"not a recording")
    one = omni_fm.predict(model, ward, tmp_path / "1", merge=3)
    assert omni_fm.predict(model, ward, tmp_path / "2", merge=3, nproc=2) == one
    for name in ("events.tsv", "recordings.tsv", "report.html"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


_ONE_SLOW_RANK = """
import time
from datetime import timedelta
import torch.distributed as dist
from dataclasses import replace
from omni_fm.prediction.sharing import run_and_gather
from omni_fm.training.rendezvous import join_job
ranks = join_job()
ranks.barrier()
ranks = replace(ranks, cpu_group=dist.new_group(timeout=timedelta(seconds=2)))
assert run_and_gather(ranks, lambda: time.sleep(3 * ranks.rank) or ranks.rank) == [0, 1]
"""


def test_a_rank_may_work_for_longer_than_a_collective_waits():
    job = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    job["MASTER_PORT"] = str(free_port())
    ranks = [ForkedPython("-c", _ONE_SLOW_RANK, environment=job | {"RANK": rank}) for rank in "01"]
    try:
        for process in ranks:
            finish(process)
    finally:
        ranks[1].kill()


@pytest.mark.usefixtures("no_recording_pages")
def test_each_recording_is_calibrated_on_its_subject(tmp_path):
    species = omni_fm.simulate_species(tmp_path / "species", subjects=2, seconds=100)
    omni_fm.shard(species, tmp_path / "S", spec="trials")
    settings = {"model.preset": "tiny", "baselines": "line-length", "data.target": "*patient*"}
    settings |= {"data.transductive": True, "data.target_signal": 0}
    omni_fm.finetune("align", tmp_path / "S", tmp_path / "F", overrides=SMALL_TRAIN | settings)
    usual = omni_fm.simulate_species(tmp_path / "usual", seed=2, subjects=2, seconds=100)
    shutil.rmtree(usual / "sub-dog02")

    results = omni_fm.predict(tmp_path / "F", species, tmp_path / "O", calibrate_on=usual)
    rows = {row["subject"]: row for row in results["recordings"]}
    assert [subject for subject, row in rows.items() if row["status"] != "done"] == ["sub-dog02"]
    assert "has no recording of that subject" in rows["sub-dog02"]["reason"]
    subject = "sub-patient02"
    omni_fm.predict(tmp_path / "F", species / subject, tmp_path / "A", calibrate_on=usual / subject)
    within = tmp_path / "O" / rows[subject]["folder"]
    assert files(within)["windows.parquet"] == files(tmp_path / "A")["windows.parquet"]

    # Files that name no subject may all be one patient's, and the summary says that it assumes so.
    (tmp_path / "nights").mkdir()
    for number, source in enumerate((species, usual)):
        shutil.copy(next((source / subject).rglob("*.edf")), tmp_path / "nights" / f"{number}.edf")
    results = omni_fm.predict(
        tmp_path / "F", tmp_path / "nights", tmp_path / "N", calibrate_on=tmp_path / "nights/1.edf"
    )
    assert not results["skipped"]
    assert "calibrated on the same reference" in results["notes"][-1]
