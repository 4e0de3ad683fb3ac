"""Shard sets behind an HTTP server on loopback."""

import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN, files, pairs
from omni_fm import InputError


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, self.path.partition("?")[0].removeprefix("/S/")
        server.requests.append(name)
        fault = server.faults.pop() if server.faults and name.endswith(".tar") else None
        if name not in server.files or isinstance(fault, int):
            return self.send_error(fault or 404)
        content = server.files[name]
        span = server.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        content = content[int(span[1]) : int(span[2]) + 1] if span else content
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return self.wfile.write(
            {None: content, "drop": content[:100], "garble": content[::-1]}[fault]
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, shards, monkeypatch):
    monkeypatch.setenv("OMNI_FM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("omni_fm.shards.locations.RETRY_DELAYS", (0, 0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.faults, server.ranges = files(shards), [], [], True
        server.url = f"http://127.0.0.1:{server.server_port}/S"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def streamed(path):
    return np.concatenate([batch.signals for batch in omni_fm.open_shards(path).stream(90)])


def cached_bytes(tmp_path):
    return sum(path.stat().st_size for path in (tmp_path / "cache").rglob("*.block"))


@pytest.mark.parametrize("ranges", [True, False])
def test_a_remote_set_streams_the_same_and_then_from_the_cache(server, shards, ranges):
    server.ranges = ranges
    np.testing.assert_array_equal(streamed(server.url), streamed(shards))
    assert "index.parquet" not in server.requests
    server.requests.clear()
    np.testing.assert_array_equal(streamed(server.url), streamed(shards))
    assert not [name for name in server.requests if name.endswith(".tar")]


def test_the_cache_stays_within_its_bound(tmp_path, server, shards, monkeypatch):
    monkeypatch.setenv("OMNI_FM_CACHE_GB", "0.001")
    for batch in omni_fm.open_shards(server.url).stream(4):
        assert 0 < cached_bytes(tmp_path) <= 1e6
        if batch.step % 50 == 0:
            np.testing.assert_array_equal(
                batch.signals, omni_fm.open_shards(shards).read(batch.rows)
            )


@pytest.mark.parametrize("faults", [[503, 500, 429], ["drop", "drop"], ["garble"]])
def test_passing_faults_are_tried_again(server, shards, faults):
    server.faults = list(faults)
    windows = omni_fm.open_shards(server.url).read([5])
    np.testing.assert_array_equal(windows, omni_fm.open_shards(shards).read([5]))
    assert not server.faults


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([503] * 9, r"fetched \(status 503"),
        ([403], "status 403"),
        ([404], "is missing"),
        (["garble"] * 9, "is damaged"),
    ],
)
def test_a_lasting_fault_names_the_shard_and_no_secret(server, faults, message):
    server.faults = list(faults)
    with pytest.raises(
        InputError, match=rf"{server.url}/shard-\w+-0000\.tar .*{message}"
    ) as caught:
        omni_fm.open_shards(f"{server.url}?token=secret").read([5])
    assert "secret" not in str(caught.value)


def test_a_damaged_cache_is_fetched_again(tmp_path, server, shards):
    streamed(server.url)
    for path in (tmp_path / "cache").rglob("*.block"):
        path.write_bytes(path.read_bytes()[::-1])
    np.testing.assert_array_equal(streamed(server.url), streamed(shards))


def test_every_command_takes_a_url(tmp_path, server, pretrained, cli):
    url, overrides = f"{server.url}?token=secret", pairs(SMALL_MODEL | SMALL_TRAIN)
    for command in (
        ["pretrain", "epint-tiny", "--shards", url, "--out", tmp_path / "P", *overrides],
        [
            "finetune",
            "simulated-state",
            "--shards",
            url,
            "--from",
            pretrained,
            "--out",
            tmp_path / "F",
        ],
        ["embed", pretrained, url, "--out", tmp_path / "e.npz"],
        ["inspect", url, "--verify"],
    ):
        assert cli(*command)[0] == 0
    assert (
        files(tmp_path / "P")["model/model.safetensors"] == files(pretrained)["model.safetensors"]
    )
    assert not any(b"secret" in content for content in files(tmp_path / "P").values())


def test_no_path_reaches_a_shell(tmp_path, shards, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="is not there"):
        omni_fm.open_shards("pipe:touch made")
    odd = shutil.copytree(shards, "pipe:touch made; $(touch made) {0..1} *")
    np.testing.assert_array_equal(streamed(odd), streamed(shards))
    assert not (tmp_path / "made").exists()


def test_a_token_is_used_by_each_folds_pretraining_and_shown_in_no_message(server, tmp_path, cli):
    url = f"{server.url}?token=secret"
    requested_paths = []

    class RecordingHandler(Handler):
        def do_GET(self):
            requested_paths.append(self.path)
            super().do_GET()

    server.RequestHandlerClass = RecordingHandler
    overrides = {"pretraining": {"recipe": "omni-tiny", "set": SMALL_MODEL | SMALL_TRAIN}}
    omni_fm.finetune("simulated-state", url, tmp_path / "F", overrides=overrides)
    assert {path.partition("?")[2] for path in requested_paths} == {"token=secret"}
    del server.files[next(name for name in server.files if name.endswith(".tar"))]
    status, _, errors = cli("inspect", url, "--verify")
    assert (status, "secret" in errors) == (2, False)
