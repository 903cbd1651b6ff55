"""As much of the Hugging Face hub's HTTP interface as its libraries use, on loopback."""

import hashlib
import json
import os
import re
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import PurePosixPath
from urllib.parse import unquote, urlsplit

_ROUTE = re.compile(
    r"(?:/api)?(?:/models)?/((?:datasets/)?[\w.-]+/[\w.-]+)(?:/([\w-]+)/(\w+)/?(.*))?"
)


def stay_on_loopback():
    """For a child process: it ends before it would look up another host."""

    def check(event, arguments):
        if event == "socket.getaddrinfo" and arguments[0] not in ("127.0.0.1", "localhost"):
            raise SystemExit(f"tried to reach {arguments[0]}")

    sys.addaudithook(check)
    import datasets

    datasets.config.USE_PARQUET_EXPORT = False  # a service on another host


def commit_of(revision):
    return hashlib.sha1(revision.encode()).hexdigest()


def _entry(path, data):
    return {"type": "file", "path": path, "size": len(data), "oid": hashlib.sha1(data).hexdigest()}


def _tree(files, folder, recursive):
    folders = {str(above) for name in files for above in PurePosixPath(name).parents} - {"."}
    entries = [{"type": "directory", "path": name, "oid": name} for name in sorted(folders)]
    entries += [_entry(name, data) for name, data in files.items()]
    depth = None if recursive else 1
    return [e for e in entries if PurePosixPath(folder) in PurePosixPath(e["path"]).parents[:depth]]


class Quiet(BaseHTTPRequestHandler):
    def reply(self, status, body, headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def log_message(self, *arguments):
        """Keeps the requests out of the test's output."""


@contextmanager
def running(server):
    with server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Handler(Quiet):
    def do_GET(self):
        url = urlsplit(self.path)
        route = _ROUTE.fullmatch(unquote(url.path))
        if not route or route[1] not in self.server.repositories:
            return self.reply(404, b"", {"X-Error-Code": "RepoNotFound"})
        name, action, asked, path = route[1], route[2], route[3] or "main", route[4]
        revisions = self.server.repositories[name]
        revision = next((each for each in revisions if asked in (each, commit_of(each))), None)
        if revision is None:
            return self.reply(404, b"", {"X-Error-Code": "RevisionNotFound"})
        files, headers = revisions[revision], {"X-Repo-Commit": commit_of(revision)}
        if action == "resolve" and path in files:
            if self.command == "GET":
                self.server.downloads.add((name, revision, path))
            etag = _entry(path, files[path])["oid"]
            return self.reply(200, files[path], headers | {"ETag": f'"{etag}"'})
        if action == "tree":
            body = _tree(files, path, "recursive=true" in url.query.lower())
        elif action == "paths-info":
            form = unquote(self.rfile.read(int(self.headers["Content-Length"])).decode())
            body = [_entry(file, data) for file, data in files.items() if file in form]
        elif action in (None, "revision"):
            body = {"id": name.removeprefix("datasets/"), "sha": commit_of(revision)}
        else:
            return self.reply(404, b"", headers | {"X-Error-Code": "EntryNotFound"})
        return self.reply(200, json.dumps(body).encode(), headers)

    do_HEAD = do_POST = do_GET


class _Hub(ThreadingHTTPServer):
    def __init__(self, repositories):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.repositories = repositories
        self.downloads = set()  # of (repository, revision, file)

    def environment(self, home, inherited=os.environ):
        """The libraries read these on import, so they are for a fresh process."""
        return {k: v for k, v in inherited.items() if not re.match("(?i)HF_|.*_proxy", k)} | {
            "HF_ENDPOINT": f"http://127.0.0.1:{self.server_port}",
            "HF_HOME": str(home),
            "HF_UPDATE_DOWNLOAD_COUNTS": "0",
            "HF_HUB_DISABLE_TELEMETRY": "1",
        }


def serving(repositories):
    """`repositories` maps `[datasets/]owner/name`, then a revision, then a path, to bytes."""
    return running(_Hub(repositories))
