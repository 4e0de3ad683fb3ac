"""As much of the Hugging Face Hub's HTTP API as a model needs, on the loopback interface."""

import base64
import hashlib
import json
import os
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

TOKEN = "hf_local"


def digest(content):
    return hashlib.sha1(
        content if isinstance(content, bytes) else repr(content).encode()
    ).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def answer(self, content, status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for key, value in (headers | {"Content_Length": len(body)}).items():
            self.send_header(key.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def handle_any(self):
        path, repositories = unquote(urlsplit(self.path).path), self.server.repositories
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        allowed = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if path == "/api/validate-yaml":
            return self.answer({})
        if path == "/api/repos/create" and allowed:
            asked = json.loads(body)
            name = f"{asked['organization']}/{asked['name']}"
            private = bool(asked.get("private") or asked.get("visibility") == "private")
            repositories.setdefault(name, {"private": private, "files": {}})
            return self.answer({"url": f"{self.server.address}/{name}"})
        name, action, rest = re.match(
            r"(?:/api/models)?/([^/]+/[^/]+)?/?([^/]*)/?(.*)", path
        ).groups()
        repository = repositories.get(name)
        if not repository or (not allowed and (repository["private"] or self.command == "POST")):
            return self.answer({"error": "Repository not found"}, 401, X_Error_Code="RepoNotFound")
        return self.on_repository(name, repository, action, rest, body)

    def on_repository(self, name, repository, action, rest, body):
        files, commit = repository["files"], digest(sorted(repository["files"].items()))
        revision, _, file = rest.partition("/")
        if revision not in ("", "main", commit):
            return self.answer({}, 404, X_Error_Code="RevisionNotFound")
        if action == "resolve":
            self.server.fetched.add(file)
            return self.answer(files[file], ETag=f'"{digest(files[file])}"', X_Repo_Commit=commit)
        if action == "tree":
            return self.answer(
                [
                    {"type": "file", "path": k, "size": len(v), "oid": digest(v)}
                    for k, v in files.items()
                ]
            )
        if action == "preupload":
            regular = {"uploadMode": "regular", "shouldIgnore": False}
            return self.answer({"files": [one | regular for one in json.loads(body)["files"]]})
        if action == "commit":
            for line in map(json.loads, body.splitlines()):
                if line["key"] == "file":
                    files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
                elif line["key"] == "deletedFile":
                    del files[line["value"]["path"]]
            address = f"{self.server.address}/{name}/commit/{commit}"
            return self.answer({"commitUrl": address, "commitOid": commit})
        siblings = [{"rfilename": key} for key in files]
        return self.answer(
            {"id": name, "sha": commit, "private": repository["private"], "siblings": siblings}
        )

    do_GET = do_HEAD = do_POST = handle_any


@contextmanager
def local_hub(home):
    """Yield the server. Its ``environment`` points a new process at it, and at nothing else."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.address = f"http://127.0.0.1:{server.server_port}"
        server.repositories, server.fetched = {}, set()
        others = {k: v for k, v in os.environ.items() if not k.startswith(("HF_", "HUGGING"))}
        server.environment = others | {
            "HF_ENDPOINT": server.address,
            "HF_HOME": str(home),
            "HF_TOKEN": TOKEN,
            "HF_HUB_DISABLE_XET": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "no_proxy": "127.0.0.1",
        }
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
